"""The sections of a config, as frozen dataclasses. Importing them loads no JAX."""
