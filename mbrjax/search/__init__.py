"""Decoding graphs, alignment and the lattice decoder."""
