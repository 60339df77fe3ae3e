"""Minimum Bayes risk training and adaptation of acoustic models, in JAX."""

__version__ = "0.1.0"
