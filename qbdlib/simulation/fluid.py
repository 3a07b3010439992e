"""Simulation of a Markov-modulated fluid queue, by stratified sampling of its piecewise linear path.

During each phase sojourn the level changes linearly until it reaches 0 or the capacity. The run is divided
into segments on which both the level and the sojourn time of arriving fluid are linear. Each segment is
sampled once, at a uniformly distributed time, and the sample is weighted by the segment's length. This
stratified sample is unbiased, and it cannot miss a short segment with long sojourn times.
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
from qbdlib.processes.sampling import JumpSampler, draw_events
from qbdlib.queues.fluid.model import FluidModel, net_rates, title
from qbdlib.simulation.batch_means import Estimate, Observed, exact_estimate
from qbdlib.simulation.relaxation_time import fluid_relaxation, mean_level_increases
from qbdlib.simulation.station import (
    batching_for,
    estimates_table,
    short_run_warning,
    simulation_card,
    sufficient_run_length,
    warm_up_length,
)

if TYPE_CHECKING:
    import pandas as pd

# The rounding error of a sojourn time, in units of the clock's last digit.
_ATOM_TOLERANCE_ULPS = 100
_MIN_DEFAULT_CHANGES, _MAX_DEFAULT_CHANGES = 100_000, 1_000_000


def _draw_phases(queue: FluidModel, count: int, rng: np.random.Generator) -> tuple[Any, Array]:
    """The phase and the duration of each of `count` successive phase sojourns."""
    rates = off_diagonal(queue.Q)
    entry_rates = queue.stationary @ rates
    sampler = JumpSampler(AbsorbingChain(np.zeros_like(rates), rates.sum(axis=1)), rates)
    durations, next_phases = draw_events(sampler, len(rates), entry_rates / entry_rates.sum(), count + 1, rng)
    return next_phases[:-1], durations[1:]


class _FluidPath(NamedTuple):
    """A sample path: the duration, the flow rates and the initial level of each phase sojourn."""

    durations: Array
    inflow: Array
    outflow: Array
    net: Array
    initial_levels: Array
    capacity: float


def _draw_path(queue: FluidModel, count: int, rng: np.random.Generator) -> _FluidPath:
    phases, durations = _draw_phases(queue, count, rng)
    net, capacity = net_rates(queue)[phases], queue.capacity or math.inf

    def next_level(level: float, change: float) -> float:
        return min(max(level + change, 0.0), capacity)

    levels = itertools.accumulate((net * durations).tolist(), next_level, initial=0.0)
    initial_levels = np.fromiter(levels, float, count)
    return _FluidPath(durations, queue.inflow[phases], queue.outflow[phases], net, initial_levels, capacity)


def _breakpoints(path: _FluidPath) -> Array:
    """The ends of the segments, each as the index of its phase sojourn plus the elapsed fraction of it."""
    durations, inflow, outflow, net, initial_levels, capacity = path
    indices = np.arange(len(durations))
    to_boundary = np.where(net > 0, capacity - initial_levels, initial_levels)
    hitting_time = np.divide(to_boundary, np.abs(net), out=durations.copy(), where=net != 0)
    interior_time = np.minimum(hitting_time, durations)
    points = np.append(0, np.column_stack([indices + interior_time / durations, indices + 1]).ravel())
    # If the outflow rate varies, the sojourn time also changes slope for fluid that leaves at a phase change.
    if np.ptp(outflow) > 0:
        admitted_at_boundary = np.minimum(inflow, outflow) * (durations - interior_time)
        amounts = np.column_stack([inflow * interior_time, admitted_at_boundary])
        admitted = np.append(0, np.cumsum(amounts.ravel()))
        departed = admitted[:-1:2] - initial_levels
        points = np.append(points, np.interp(departed[initial_levels > 0], admitted, points))
    return np.unique(points)


def _sojourn_times(path: _FluidPath, indices: NDArray[np.intp], elapsed: Array, levels: Array) -> Array:
    """The sojourn time of fluid that arrives at each sample point, or NaN if it outlasts the run.

    This is the time needed to drain the sampled level. `indices` gives the phase sojourn that contains each
    sample point, and `elapsed` the time since it began.
    """
    durations, outflow = path.durations, path.outflow
    if np.ptp(outflow) == 0:
        return np.asarray(levels / outflow[0])
    starts, drained = np.append(0, np.cumsum(durations)), np.append(0, np.cumsum(outflow * durations))
    needed = drained[indices] + outflow[indices] * elapsed + levels
    (completed,) = np.nonzero((levels > 0) & (needed < drained[-1]))
    last = np.maximum(np.searchsorted(drained, needed[completed]) - 1, 0)
    leaving = starts[last] + (needed[completed] - drained[last]) / np.maximum(outflow[last], 1e-300)
    times = np.where(levels > 0, math.nan, 0.0)
    times[completed] = np.maximum(leaving - starts[indices[completed]] - elapsed[completed], 0)
    # Fluid that crosses a full buffer within one phase gives an atom. Remove the rounding error from it.
    atoms = path.capacity / np.where(outflow > 0, outflow, math.nan)[indices]
    return np.where(np.abs(times - atoms) <= _ATOM_TOLERANCE_ULPS * checks.EPS * starts[-1], atoms, times)


class FluidSimulation(Public):
    """Estimates of the measures of a `FluidSolution`, from `changes` phase changes after a warm-up.

    Attributes
    ----------
    level, sojourn_time : Observed
    loss_probability : Estimate
    doubt : str or None
        The reason, if any, why the confidence intervals may not cover the true values.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).simulate()
    <simulation of FluidQueue(phases=2, load=0.75): 100,000 changes of phase>
    """

    def __init__(self, queue: FluidModel, changes: int | None, seed: Seed) -> None:
        change_rate, rng = -float(queue.stationary @ queue.Q.diagonal()), as_generator(seed)
        if change_rate == 0:
            raise InvalidModelError(
                "the phase never changes in steady state, so nothing is random; call solve()"
            )
        time_scale = fluid_relaxation(queue, change_rate)
        if changes is None:
            enough = sufficient_run_length(time_scale)
            changes = int(np.clip(enough, _MIN_DEFAULT_CHANGES, _MAX_DEFAULT_CHANGES))
        changes = checks.as_count(changes, "changes", 200)
        self.queue, self._changes = queue, changes
        warm_up = warm_up_length(changes, time_scale)
        count = changes + 2 * warm_up  # the last fluid observed must have time to leave
        checks.require_memory(600 * count, f"a run of {count:,} changes of phase", "simulate fewer")
        path = _draw_path(queue, count, rng)
        capacity = path.capacity
        points = _breakpoints(path)
        points = points[(points >= warm_up) & (points <= warm_up + changes)]
        indices, fractions = points[:-1].astype(np.intp), np.diff(points)
        durations, inflow, outflow = path.durations[indices], path.inflow[indices], path.outflow[indices]
        elapsed = durations * (points[:-1] - indices + fractions * rng.random(len(indices)))
        levels = np.clip(path.initial_levels[indices] + path.net[indices] * elapsed, 0, capacity)
        admitted = np.where(levels == capacity, np.minimum(inflow, outflow), inflow)
        batching = batching_for(changes, time_scale.relaxation_time)

        def observed(values: Array, rates: Array, largest: float, typical: float) -> Observed:
            included = (rates > 0) & ~np.isnan(values)
            weights = rates * durations * fractions
            return Observed(values[included], weights[included], batching, largest, False, typical)

        rise_at_peak_rate = float(net_rates(queue).max()) / change_rate
        typical = min(max(rise_at_peak_rate, float(mean_level_increases(queue).max())), capacity)
        self.level = observed(levels, np.ones(len(levels)), capacity, typical)
        sojourn_times = _sojourn_times(path, indices, elapsed, levels)
        mean_outflow = float(queue.stationary @ queue.outflow)
        self.sojourn_time = observed(sojourn_times, admitted, math.inf, typical / mean_outflow)
        self.loss_probability = exact_estimate(0.0)
        if capacity < math.inf:
            lost = observed(1 - admitted / np.maximum(inflow, 1e-300), inflow, 1, 1)
            self.loss_probability = lost.share(lost.values)
        self.doubt = short_run_warning(changes, warm_up, time_scale, "changes of phase")

    def _estimates(self) -> dict[str, Estimate]:
        is_full = self.level.values == self.queue.capacity
        full = exact_estimate(0.0) if self.queue.capacity is None else self.level.share(is_full)
        rows = {"empty probability": self.level.cdf(0), "full probability": full}
        rows["loss probability"] = self.loss_probability
        for name, observed in ("level", self.level), ("sojourn time", self.sojourn_time):
            rows |= {f"mean {name}": observed.mean(), f"95% quantile of {name}": observed.ppf(0.95)}
        return rows

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures as a table, each with its 95% confidence interval.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).simulate().summary().columns.tolist()
        ['value', 'low', 'high']
        """
        return estimates_table(self._estimates())

    def _repr_markdown_(self) -> str:
        heading = f"**Simulation** of {self._changes:,} changes of phase of the {title(self.queue)}."
        return simulation_card(heading, self._estimates(), self.doubt)

    def __repr__(self) -> str:
        return f"<simulation of {self.queue!r}: {self._changes:,} changes of phase>"
