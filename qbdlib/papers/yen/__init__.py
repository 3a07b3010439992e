"""Y. H. Yen, master's thesis, National Chengchi University, 2010: the MAP/M/n queue."""

from qbdlib.papers.yen.model import arrivals, queue

__all__ = ["arrivals", "queue"]
