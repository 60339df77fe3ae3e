"""Whole recognisers: their folders, their decoders and the lattices that they make."""
