"""Iterative solvers for the stationary vector of a large sparse chain."""
