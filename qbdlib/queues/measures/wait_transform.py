"""What a route must say of the wait for one server with general service, for `inversion` to read it."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from qbdlib._checks import Array
from qbdlib._immutable import Shareable
from qbdlib.processes.general import General
from qbdlib.processes.on_a_line import Complex, Line


class Waits(Shareable, ABC):
    """The transform of a wait: `jumps`(z) for those who find nobody, and `busy` for the rest."""

    law: General
    rate: float
    """Of arrivals."""
    clock: float
    """The fastest rate of the arrivals' phases."""
    jumps: Array
    busy_mass: float
    mean: float
    most_ahead: float = math.inf

    @abstractmethod
    def busy(self, line: Line) -> Complex: ...

    @abstractmethod
    def kinks_and_bends(self) -> tuple[Array, Array]:
        """The polynomials in z that `busy` has over s and over s^2."""

    @abstractmethod
    def series(self, order: int) -> Array:
        """E W^k / k! from k = 0 on, in units of the mean service; the last is inf if that moment is."""

    @cached_property
    def decay(self) -> float:
        """The eta of a tail that falls as exp(-eta t), or 0."""
        return 0.0

    def to_avoid(self) -> Array:
        """Real parts at which the formula for `busy` is 0 / 0."""
        return np.zeros(1)

    @cached_property
    def wait_probability(self) -> float:
        """A member of a batch need not wait for those ahead, if their services can be 0."""
        ahead = np.arange(len(self.jumps))
        return self.busy_mass + float(self.jumps @ (1 - self.law.cdf(0) ** ahead))


def service_series(law: General, order: int) -> Array:
    """E S^k / k! from k = 0 on, in units of the mean."""
    return law.moments_beyond(-1, order, law.mean()) / np.cumprod(np.maximum(np.arange(order + 1.0), 1))
