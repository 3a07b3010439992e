"""Markov-modulated fluid models whose level moves at unit speed."""
