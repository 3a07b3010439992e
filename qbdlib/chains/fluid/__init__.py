"""Markov-modulated fluid models with net rates +1 and -1."""
