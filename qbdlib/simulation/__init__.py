"""A simulator that builds none of the solvers' chains, and the replay of a log."""

from qbdlib.simulation.batch_means import Estimate, Observed
from qbdlib.simulation.fcfs import replay
from qbdlib.simulation.station import Simulation

__all__ = ["Estimate", "Observed", "Simulation", "replay"]
