"""One run of a fluid queue. Between two changes of phase the level is a straight line, cut off at the walls.

The run is divided into segments on which both the level and the sojourn time of an arriving drop are linear.
Each segment is sampled once, at a uniformly random moment, and that sample is weighted by the segment's
length. This stratified sample is unbiased, and it cannot miss a short segment in which drops wait long.
"""

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.distributions.base import Seed, as_generator
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes.sampling import Walker, draw_events
from qbdlib.queues.fluid.model import FluidModel, net_rates, title
from qbdlib.simulation.batch_means import Estimate, Observed, certain
from qbdlib.simulation.relaxation_time import fluid_relaxation, rises
from qbdlib.simulation.station import batching_for, card, estimates_table, long_enough, too_short, warm_up_for

if TYPE_CHECKING:
    import pandas as pd

_TICKS = 100  # of the clock's last digit
_USUAL_CHANGES, _MOST_BY_DEFAULT = 100_000, 1_000_000


def _draw_phases(queue: FluidModel, count: int, rng: np.random.Generator) -> tuple[Any, Array]:
    """The phase of each stretch, and how long it lasts."""
    moves = off_diagonal(queue.Q)
    entering = queue.stationary @ moves
    walker = Walker(AbsorbingChain(np.zeros_like(moves), moves.sum(axis=1)), moves)
    durations, following = draw_events(walker, len(moves), entering / entering.sum(), count + 1, rng)
    return following[:-1], durations[1:]


class _Path(NamedTuple):
    """For each stretch between two changes of phase: its duration, its rates, and its first level."""

    durations: Array
    inflow: Array
    outflow: Array
    net: Array
    first_levels: Array
    capacity: float


def _draw_path(queue: FluidModel, count: int, rng: np.random.Generator) -> _Path:
    phases, durations = _draw_phases(queue, count, rng)
    net, capacity = net_rates(queue)[phases], queue.capacity or math.inf

    def moved(level: float, change: float) -> float:
        return min(max(level + change, 0.0), capacity)

    levels = itertools.accumulate((net * durations).tolist(), moved, initial=0.0)
    first_levels = np.fromiter(levels, float, count)
    return _Path(durations, queue.inflow[phases], queue.outflow[phases], net, first_levels, capacity)


def _breakpoints(path: _Path) -> Array:
    """The ends of the segments, each as the number of its stretch plus the fraction of it that has passed."""
    durations, inflow, outflow, net, first_levels, capacity = path
    stretches = np.arange(len(durations))
    to_boundary = np.where(net > 0, capacity - first_levels, first_levels)
    free = np.minimum(np.divide(to_boundary, np.abs(net), out=durations.copy(), where=net != 0), durations)
    points = np.append(0, np.column_stack([stretches + free / durations, stretches + 1]).ravel())
    if np.ptp(outflow) > 0:  # then the sojourn time bends at each drop that leaves at a change of phase
        amounts = np.column_stack([inflow * free, np.minimum(inflow, outflow) * (durations - free)])
        admitted = np.append(0, np.cumsum(amounts.ravel()))
        departed = admitted[:-1:2] - first_levels
        points = np.append(points, np.interp(departed[first_levels > 0], admitted, points))
    return np.unique(points)


def _sojourn_times(path: _Path, stretches: NDArray[np.intp], since: Array, levels: Array) -> Array:
    """For each sample, `since` its stretch began, the time until its level has left; NaN if too late."""
    durations, outflow = path.durations, path.outflow
    if np.ptp(outflow) == 0:
        return np.asarray(levels / outflow[0])
    starts, cleared = np.append(0, np.cumsum(durations)), np.append(0, np.cumsum(outflow * durations))
    needed = cleared[stretches] + outflow[stretches] * since + levels
    (ends,) = np.nonzero((levels > 0) & (needed < cleared[-1]))
    last = np.maximum(np.searchsorted(cleared, needed[ends]) - 1, 0)
    leaving = starts[last] + (needed[ends] - cleared[last]) / np.maximum(outflow[last], 1e-300)
    times = np.where(levels > 0, math.nan, 0.0)
    times[ends] = np.maximum(leaving - starts[stretches[ends]] - since[ends], 0)
    # A drop that crosses a full buffer within one phase is in an atom, which the clock has rounded.
    atoms = path.capacity / np.where(outflow > 0, outflow, math.nan)[stretches]
    return np.where(np.abs(times - atoms) <= _TICKS * checks.EPS * starts[-1], atoms, times)


class FluidSimulation(Public):
    """The measures of a `FluidSolution`, as estimates, from so many changes of phase after a warm-up.

    Attributes
    ----------
    level, sojourn_time : Observed
    loss_probability : Estimate
    doubt : str or None
        Why the intervals may miss, if the model gives a reason.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).simulate()
    <simulation of FluidQueue(phases=2, load=0.75): 100,000 changes of phase>
    """

    def __init__(self, queue: FluidModel, changes: int | None, seed: Seed) -> None:
        changing, rng = -float(queue.stationary @ queue.Q.diagonal()), as_generator(seed)
        if changing == 0:
            raise InvalidModelError(
                "the phase never changes in the long run, so nothing is random; call solve()"
            )
        needs = fluid_relaxation(queue, changing)
        if changes is None:
            changes = int(np.clip(long_enough(needs), _USUAL_CHANGES, _MOST_BY_DEFAULT))
        self.queue, self._changes = queue, (changes := checks.as_count(changes, "changes", 200))
        skip = warm_up_for(changes, needs)
        count = changes + 2 * skip  # the last drops must have time to leave
        checks.require_memory(600 * count, f"a run of {count:,} changes of phase", "simulate fewer")
        path = _draw_path(queue, count, rng)
        room = path.capacity
        points = _breakpoints(path)
        points = points[(points >= skip) & (points <= skip + changes)]
        stretches, fractions = points[:-1].astype(np.intp), np.diff(points)
        durations, inflow, outflow = (
            path.durations[stretches],
            path.inflow[stretches],
            path.outflow[stretches],
        )
        since = durations * (points[:-1] - stretches + fractions * rng.random(len(stretches)))
        levels = np.clip(path.first_levels[stretches] + path.net[stretches] * since, 0, room)
        admitted = np.where(levels == room, np.minimum(inflow, outflow), inflow)
        batching = batching_for(changes, needs.memory)

        def observed(values: Array, rates: Array, largest: float, typical: float) -> Observed:
            counts = (rates > 0) & ~np.isnan(values)
            weights = rates * durations * fractions
            return Observed(values[counts], weights[counts], batching, largest, False, typical)

        typical = min(max(float(net_rates(queue).max()) / changing, float(rises(queue).max())), room)
        self.level = observed(levels, np.ones(len(levels)), room, typical)
        sojourns = _sojourn_times(path, stretches, since, levels)
        usual_outflow = float(queue.stationary @ queue.outflow)
        self.sojourn_time = observed(sojourns, admitted, math.inf, typical / usual_outflow)
        self.loss_probability = certain(0.0)
        if room < math.inf:
            lost = observed(1 - admitted / np.maximum(inflow, 1e-300), inflow, 1, 1)
            self.loss_probability = lost.share(lost.values)
        self.doubt = too_short(changes, skip, needs, "changes of phase")

    def _estimates(self) -> dict[str, Estimate]:
        is_full = self.level.values == self.queue.capacity
        full = certain(0.0) if self.queue.capacity is None else self.level.share(is_full)
        rows = {"empty probability": self.level.cdf(0), "full probability": full}
        rows["loss probability"] = self.loss_probability
        for words, law in ("level", self.level), ("sojourn time", self.sojourn_time):
            rows |= {f"mean {words}": law.mean(), f"95% quantile of {words}": law.ppf(0.95)}
        return rows

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures as a table, each with its 95% interval.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).simulate().summary().columns.tolist()
        ['value', 'low', 'high']
        """
        return estimates_table(self._estimates())

    def _repr_markdown_(self) -> str:
        heading = f"**Simulation** of {self._changes:,} changes of phase of the {title(self.queue)}."
        return card(heading, self._estimates(), self.doubt)

    def __repr__(self) -> str:
        return f"<simulation of {self.queue!r}: {self._changes:,} changes of phase>"
