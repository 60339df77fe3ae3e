"""The loops that train and adapt a model, given its features."""
