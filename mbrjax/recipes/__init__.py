"""Corpora, stages and checkpoints, and the methods that combine the other layers."""
