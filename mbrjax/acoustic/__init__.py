"""GMMs, HMMs, their likelihoods and their statistics."""
