"""Structured Markov chains: R and G, and QBDs with any boundary."""

from qbdlib.chains.qbd import QBD
from qbdlib.chains.reduction import g_matrix, rate_matrix
from qbdlib.chains.skip_free import gm1_rate_matrix, mg1_g_matrix

__all__ = ["QBD", "g_matrix", "gm1_rate_matrix", "mg1_g_matrix", "rate_matrix"]
