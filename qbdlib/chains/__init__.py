"""Structured Markov chains: the matrices R and G, and quasi-birth-and-death (QBD) processes."""

from qbdlib.chains.cyclic_reduction import g_matrix, rate_matrix
from qbdlib.chains.mg1_gm1 import gm1_rate_matrix, mg1_g_matrix
from qbdlib.chains.qbd import QBD

__all__ = ["QBD", "g_matrix", "gm1_rate_matrix", "mg1_g_matrix", "rate_matrix"]
