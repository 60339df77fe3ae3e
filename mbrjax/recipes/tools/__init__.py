"""Commands that describe, convert and score files."""
