"""The layouts in which transcribed speech comes."""
