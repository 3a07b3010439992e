"""One run of a fluid queue. Between two changes of phase the level is a straight line, cut off at the walls.

It is looked at once in each such stretch, at a random moment, and that look counts for the whole stretch.
"""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._distribution import Seed, as_generator
from qbdlib._immutable import Shareable
from qbdlib._progress import watched
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.markov import off_diagonal
from qbdlib.errors import InvalidModelError
from qbdlib.processes.sampling import Walker, draw_events
from qbdlib.queues.fluid_model import Buffer, net_rates, title
from qbdlib.simulation.estimates import Estimate, Observed, certain
from qbdlib.simulation.relaxation import Relaxation, with_memory
from qbdlib.simulation.run import batching_for, card, estimates_table, too_short, warm_up_for

if TYPE_CHECKING:
    import pandas as pd

_TICKS = 100  # of the clock's last digit


def _needs(queue: Buffer, changing: float) -> Relaxation:
    """The phases remember for their slowest time constant, and the level as a Brownian motion would."""
    Q, theta, net = queue.Q, queue.stationary, net_rates(queue)
    phases = 1 / max(-float(np.sort(np.linalg.eigvals(Q).real)[-2]), checks.EPS * changing)
    drift, room = float(theta @ net), queue.capacity or math.inf
    variance = 2 * float((theta * net) @ np.linalg.solve(changing * theta - Q, net - drift))
    level = 0.0
    if variance > 0 and net.max() > 0:
        level = 2 / (drift**2 / variance + variance * (math.pi / room) ** 2)
    if drift > 0:  # it must first fill, and a drop then stays for about as long as that takes
        level += min(room / drift, room**2 / max(variance, 1e-300)) + room / float(theta @ queue.outflow)
    cause = "its level changes slowly" if level > phases else "its phases mix slowly"
    return with_memory(changing * (level + phases), cause)


def _draw_phases(queue: Buffer, count: int, rng: np.random.Generator) -> tuple[Any, Array]:
    """The phase of each stretch, and how long it lasts."""
    moves = off_diagonal(queue.Q)
    entering = queue.stationary @ moves
    walker = Walker(AbsorbingChain(np.zeros_like(moves), moves.sum(axis=1)), moves)
    durations, following = draw_events(walker, len(moves), entering / entering.sum(), count + 1, rng)
    return following[:-1], durations[1:]


def _clearing_times(outflow: Array, durations: Array, since: Array, levels: Array) -> Array:
    """For each look, `since` its stretch began, the time until its level has left; NaN if too late."""
    starts, cleared = np.append(0, np.cumsum(durations)), np.append(0, np.cumsum(outflow * durations))
    needed = cleared[:-1] + outflow * since + levels
    (ends,) = np.nonzero((levels > 0) & (needed < cleared[-1]))
    last = np.maximum(np.searchsorted(cleared, needed[ends]) - 1, 0)
    leaving = starts[last] + (needed[ends] - cleared[last]) / np.maximum(outflow[last], 1e-300)
    times = np.where(levels > 0, math.nan, 0.0)
    times[ends] = np.maximum(leaving - starts[ends] - since[ends], 0)
    return times


class FluidSimulation(Shareable):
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

    def __init__(self, queue: Buffer, changes: int, seed: Seed) -> None:
        self.queue, self._changes = queue, (changes := checks.as_count(changes, "changes", 200))
        changing, rng = -float(queue.stationary @ queue.Q.diagonal()), as_generator(seed)
        if changing == 0:
            raise InvalidModelError(
                "the phase never changes in the long run, so nothing is random; call solve()"
            )
        needs = _needs(queue, changing)
        skip = warm_up_for(changes, needs)
        count = changes + 2 * skip  # the last drops must have time to leave
        checks.require_memory(300 * count, f"a run of {count:,} changes of phase", "simulate fewer")
        phases, durations = _draw_phases(queue, count, rng)
        net, room = net_rates(queue)[phases], queue.capacity or math.inf

        def moved(level: float, change: float) -> float:
            return min(max(level + change, 0.0), room)

        at_starts = np.fromiter(
            itertools.accumulate((net * durations).tolist(), moved, initial=0.0), float, count
        )
        since = durations * rng.random(count)
        levels = np.clip(at_starts + net * since, 0, room)
        inflow, outflow = queue.inflow[phases], queue.outflow[phases]
        if np.ptp(outflow) == 0:
            sojourns = levels / outflow
        else:
            sojourns = _clearing_times(outflow, durations, since, levels)
            unchanged = room / np.where(
                outflow > 0, outflow, math.nan
            )  # an atom, which the clock has rounded
            is_tied = np.abs(sojourns - unchanged) <= _TICKS * checks.EPS * durations.sum()
            sojourns = np.where(is_tied, unchanged, sojourns)
        admitted = np.where(levels == room, np.minimum(inflow, outflow), inflow)
        is_seen = (np.arange(count) >= skip) & (np.arange(count) < skip + changes)
        batching = batching_for(changes, needs.memory)

        def observed(values: Array, rates: Array, largest: float, typical: float) -> Observed:
            counts = is_seen & (rates > 0) & ~np.isnan(values)
            return Observed(values[counts], (rates * durations)[counts], batching, largest, False, typical)

        typical = min(max(float(net_rates(queue).max()), 0) / changing, room)
        self.level = observed(levels, np.ones(count), room, typical)
        self.sojourn_time = observed(sojourns, admitted, math.inf, typical / float(outflow.mean()))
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
