"""Probabilities that underflow, computed as logarithms."""
