"""A corpus from its folder to its features."""
