"""Structured Markov chains: R and G, and QBDs with any boundary."""

from qbdlib.chains.qbd import QBD
from qbdlib.chains.reduction import g_matrix, rate_matrix

__all__ = ["QBD", "g_matrix", "rate_matrix"]
