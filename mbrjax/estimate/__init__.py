"""Closed-form updates from statistics."""
