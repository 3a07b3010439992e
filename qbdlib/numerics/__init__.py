"""Numerical algorithms that know nothing of queues."""
