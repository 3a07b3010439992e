"""Discrete-event and trace-driven simulation (replay), independent of the solvers' Markov chains."""

from qbdlib.simulation.batch_means import Estimate, Observed
from qbdlib.simulation.fcfs import replay
from qbdlib.simulation.station import Simulation

__all__ = ["Estimate", "Observed", "Simulation", "replay"]
