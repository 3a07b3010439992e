"""From a log of arrivals and service times to waits, a number of servers, and reasons for doubt."""

from qbdlib.analysis.compare import analyze

__all__ = ["analyze"]
