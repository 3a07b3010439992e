"""Structured Markov chains."""
