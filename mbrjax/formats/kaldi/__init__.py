"""Kaldi's files: tables, models, trees and lattices, and their conversion to ours."""
