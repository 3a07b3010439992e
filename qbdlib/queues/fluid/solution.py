"""The stationary measures of a fluid queue, and its reduction to a model with net rates +1 and -1.

The reduction is a time change that measures time by the distance that the level moves. Phases with zero net
rate are censored, and the transition rates out of each other phase are divided by its absolute net rate. One
matrix converts the probabilities of the reduced model back to real time.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._base import Shareable
from qbdlib._checks import Array, frozen
from qbdlib._progress import watched
from qbdlib._solution import BaseSolution, check_residual, mean_and_quantile, summary_table
from qbdlib.distributions.base import Distribution, as_points
from qbdlib.numerics.communicating_classes import unique_closed_class
from qbdlib.numerics.gth import GTHFactorization, off_diagonal
from qbdlib.numerics.tolerances import FLUID_WARNING_LEVEL
from qbdlib.queues.fluid.model import FluidModel, net_rates, title

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class UnitRateModel(Shareable):
    """The fluid model with net rates +1 and -1. Its first `rising` phases are the rising ones.

    Attributes
    ----------
    recurrent_phases
        The recurrent phases of the queue.
    rates, theta
        The transition rates, with a zero diagonal, and their unnormalized stationary vector.
    real_time
        Row i holds the real time spent in each phase of the queue, per unit of distance moved in phase i.
    """

    def __init__(self, queue: FluidModel) -> None:
        Q, theta, net = queue.Q, queue.stationary, net_rates(queue)
        self.recurrent_phases = used = np.arange(len(Q)) if theta.all() else unique_closed_class(Q > 0, "Q")
        moving, zero_rate = np.append(used[net[used] > 0], used[net[used] < 0]), used[net[used] == 0]
        self.rising = int((net[used] > 0).sum())
        speeds = np.abs(net[moving])
        rates = Q[np.ix_(moving, moving)]
        times = np.eye(len(Q))[moving]
        if len(zero_rate) and len(moving):
            onwards = Q[np.ix_(zero_rate, moving)]
            factorization = GTHFactorization(Q[np.ix_(zero_rate, zero_rate)], onwards.sum(axis=1))
            zero_rate_times = factorization.solve_left(Q[np.ix_(moving, zero_rate)])
            times[:, zero_rate] = zero_rate_times
            rates = rates + zero_rate_times @ onwards
        self.rates = off_diagonal(rates / speeds[:, None])
        self.real_time = times / speeds[:, None]
        self.theta = theta[moving] * speeds


class FluidSolution(BaseSolution):
    """The stationary behaviour of a `FluidQueue`. Measures are computed when first asked for.

    Attributes
    ----------
    empty, full : ndarray
        For each phase, the stationary probability of that phase and an empty buffer, or a full one.
    residual : float
        The difference between the solution's marginal phase distribution and the stationary vector of Q.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).solve().empty.round(9).tolist()
    [0.25, 0.0]
    """

    def __init__(self, queue: FluidModel, empty: Array, full: Array, residual: float) -> None:
        self.queue, self.empty, self.full = queue, frozen(empty), frozen(full)
        self.residual = check_residual(residual, FLUID_WARNING_LEVEL)

    @property
    @abstractmethod
    def level(self) -> Distribution:
        """The stationary distribution of the buffer content, with atoms at 0 and at the capacity.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).solve().level.mean(), 9)
        1.5
        """

    @property
    @abstractmethod
    def sojourn_time(self) -> Distribution:
        """The distribution of the time that admitted fluid spends in the buffer, under FIFO service.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).solve().sojourn_time.mean(), 9)
        1.0
        """

    @abstractmethod
    def _above(self, x: Array) -> Array:
        """As `above`, for finite x >= 0."""

    @watched("reading a distribution")
    def above(self, x: ArrayLike) -> Array:
        """The stationary probabilities P(level > x, phase = i). The phase is the last axis.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).solve().above(0).round(9).tolist()
        [0.25, 0.5]
        """
        points = as_points(x)
        probabilities = np.multiply.outer(points < 0, self.queue.stationary)
        inside = (points >= 0) & (points < (self.queue.capacity or np.inf))
        if inside.any():
            probabilities[inside] = self._above(points[inside])
        return np.asarray(probabilities)

    @property
    def loss_probability(self) -> float:
        """The fraction of the inflow that is lost to overflow.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> balanced = qbd.FluidQueue([[-1, 1], [1, -1]], [0, 2], 1, capacity=3)
        >>> round(balanced.solve().loss_probability, 9)
        0.125
        """
        queue = self.queue
        return float(self.full @ np.maximum(net_rates(queue), 0) / (queue.stationary @ queue.inflow))

    @property
    def throughput(self) -> float:
        """The amount that leaves the buffer per unit of time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).solve().throughput, 9)
        1.5
        """
        queue = self.queue
        if queue.load < 1:
            return float(queue.stationary @ queue.inflow) * (1 - self.loss_probability)
        return float(queue.stationary @ queue.outflow + self.empty @ net_rates(queue))

    def _scalar_measures(self) -> dict[str, float]:
        rows = {"load": self.queue.load, "throughput": self.throughput}
        rows |= {"empty probability": float(self.empty.sum()), "full probability": float(self.full.sum())}
        return rows | {"loss probability": self.loss_probability}

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures as a table; a quantile too costly to find is left out.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).solve()
        >>> print(round(solution.summary().loc["empty probability", "value"], 9))
        0.25
        """
        rows = self._scalar_measures()
        rows |= mean_and_quantile("level", self.level)
        rows |= mean_and_quantile("sojourn time", self.sojourn_time)
        return summary_table(rows)

    @watched("plotting")
    def plot(self) -> "Figure":
        """The survival functions of the level and of the sojourn time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2, capacity=5).solve().plot()
        """
        from qbdlib.display.plots import tails_figure

        panels: dict[str, Any] = {
            "level": {"": self.level},
            "sojourn time": {"": self.sojourn_time},
        }
        return tails_figure(panels, f"The {title(self.queue)}, at load {self.queue.load:.4g}")

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import paragraphs, table

        means = {"mean level": self.level.mean(), "mean sojourn time": self.sojourn_time.mean()}
        heading = f"**Exact solution** of the {title(self.queue)}."
        return paragraphs(heading, table(means | self._scalar_measures()))

    def __repr__(self) -> str:
        return f"<solution of {self.queue!r}: mean level {self.level.mean():.6g}>"
