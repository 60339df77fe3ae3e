"""From samples to the vectors that a model sees."""
