"""Fitting phase-type distributions and Markovian arrival processes to moments, samples and distributions."""
