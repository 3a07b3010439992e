"""Distributions that are not phase-type: constants, and those of scipy.stats."""
