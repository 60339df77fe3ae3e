"""Arc errors, levels and criteria: the weight that each arc gets."""
