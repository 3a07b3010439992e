"""Arrivals with independent gaps of any distribution: GI/PH/1 and GI/M/c.

The numbers that arrivals find are a chain that rises one level at a time. With A_k the chance that busy
servers finish k services during a gap, its vectors are matrix-geometric, and R = sum of R^k A_k (Neuts,
1981).

Below c exponential servers, each customer outlasts a gap x with the chance exp(-mu x). The law of the
survivors of n - 1 follows from that of n by leaving one out at random, and the levels then follow one another
from the top down, by the balance of flows across each cut. The textbook's alternating sums, which lose all
digits at a few dozen servers, do not arise.

References
----------
M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, Johns Hopkins University Press, 1981, chapter 4.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted, require_time
from qbdlib.chains.mg1_gm1 import solve_blocks
from qbdlib.chains.ramaswami import come_down
from qbdlib.chains.tabulated_count import Recursion
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import PH
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.general.mixed_poisson import MOST_TICKS, MixedPoisson
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers, Shares
from qbdlib.queues.station.measures.waiting.bmap_ph_c import endless_line, endless_times
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, alone

_FIRST_BLOCKS = 64
_HEAVY_POWER = 4
_MOST_BLOCKS = 2**16  # of several phases
_NEGLIGIBLE = 1e-20
_TO_EMPTY = 50  # mean services, beyond the logarithm of the number of servers


class _Busy(NamedTuple):
    """The line while every server is busy. `spent` turns what arrivals leave into time, per gap."""

    R: Array
    spent: Array
    blocks: int


def _first_top(gaps: GeneralDistribution, drain: float) -> int:
    """Under a power tail, about the length of line that exponential servers of the same speed never reach."""
    if gaps.far.power > _HEAVY_POWER:
        return _FIRST_BLOCKS
    nodes, weights = gaps.rule(np.array([0, math.inf]))
    top = _FIRST_BLOCKS
    while top <= MOST_TICKS:
        gap = -math.log(_NEGLIGIBLE) / top  # 1 - r, for which r^top is negligible
        if -weights @ np.expm1(-drain * gap * nodes) > gap:
            break
        top *= 2
    return top


def _busy_line(gaps: GeneralDistribution, completions: Array, drain: float) -> _Busy:
    """Jumps of more levels count as one, where R to that power no longer tells them apart."""
    counts, top = CountingProcess(completions), _first_top(gaps, drain)
    while top <= (MOST_TICKS if counts.phases == 1 else _MOST_BLOCKS):
        A, times = counts.during(gaps, top)
        R = solve_blocks(A, "R") if A[0].any() else 0 * A[0]
        if np.linalg.matrix_power(R, top).max() * A[-1].max() <= _NEGLIGIBLE:
            return _Busy(R, come_down(times.swapaxes(1, 2), R.T)[0].T, top)
        top *= 4
    raise ModelTooLargeError(
        f"with the gaps {gaps!r} at this load, the line can fall by some {top:,} in one gap, which is "
        "too far to list; lower the load, or call approximated() or simulate()"
    )


def _survivors(gaps: GeneralDistribution, servers: int, rate: float, busy: _Busy) -> tuple[Array, Array]:
    """Rows for the chances of 0 to c left after a gap, and for the times with so many.

    First from c present, and then from c + k present with the weights R^k.
    """
    c, ratio = servers, busy.R.item()
    steps = math.ceil(c * (math.log(c) + _TO_EMPTY))
    ticks = MixedPoisson(gaps, c * rate, steps + busy.blocks)
    plain = np.array([ticks.chances, ticks.tails / (c * rate)])
    weights = np.vstack([plain, come_down(plain.T[:, :, None], busy.R)[:, :, 0].T])
    steps = min(steps, weights.shape[1])
    require_time(1e-8 * steps * c, f"a gap with {c:,} servers", "use fewer, or call approximated()")
    ending = np.arange(c + 1) / c
    left, rows = np.eye(1, c + 1, c)[0], np.zeros((4, c + 1))
    for n in counted(range(steps), "ticks", steps):
        rows += weights[:, n, None] * left
        ended = left * ending
        left = left * (1 - ending)
        left[:-1] += ended[1:]
    rest = np.array([ticks.beyond, ticks.binomials_beyond(1)[1] / (c * rate)])
    rows[:, 0] += weights[:, steps:].sum(axis=1) + np.append(rest, rest / (1 - ratio))
    return rows[:2], rows[2:]


def _up_to_busy(gaps: GeneralDistribution, servers: int, rate: float, busy: _Busy) -> tuple[Array, float]:
    """The time with 0 to c present, per gap; and the share of arrivals who find c - 1."""
    rows, flows = _survivors(gaps, servers, rate, busy)
    last, total = 1.0, 1 / (1 - busy.R.item())
    for n in counted(range(servers - 1, 0, -1), "levels", servers):
        present = np.arange(n + 1)
        rows = (rows[:, :-1] * (n + 1 - present) + rows[:, 1:] * (present + 1)) / (n + 1)
        # Those who find n - 1 are followed by one who finds n as often as higher levels fall below n.
        rising, falling = rows[0, n], flows[0, :n].sum()
        scale = 1 / (total * rising + falling)
        flows *= rising * scale
        flows[:, : n + 1] += falling * scale * rows
        last, total = last * rising * scale, 1.0
    return flows[1] / total, last / total


def solve(station: StationModel, method: str) -> GeneralSolution:
    arrivals, service, c = station.arrivals, station.service, station.servers
    assert isinstance(arrivals, Renewal)
    assert isinstance(service, PH)
    move, complete = c * off_diagonal(service.T), c * np.outer(service.exit, service.alpha)
    busy = _busy_line(arrivals.gaps, np.array([c * service.T, complete]), c / service.mean())
    visits = np.linalg.inv(np.eye(service.phases) - busy.R)
    head: list[Array]
    if c == 1:
        entering = service.alpha / (service.alpha @ visits).sum()
        head = [np.array([1 - station.load]), arrivals.rate * entering @ busy.spent]
    else:
        times, last = _up_to_busy(arrivals.gaps, c, 1 / service.mean(), busy)
        entering, head = np.array([last]), list(arrivals.rate * times[:, None])
    levels = Recursion(head, (head[-1] @ busy.R)[None], busy.R[None])
    found = entering @ busy.R @ visits
    chance, mean = float(found.sum()), levels.waiting / arrivals.rate
    line = partial(endless_line, busy.R[None], (move, complete), np.ones(1), found[None], np.ones((1, 1)))
    wait, sojourn = endless_times(line, mean, 1 - chance, service)
    numbers = Numbers.recursive(levels, station.offered_load)._replace(R=busy.R)
    return GeneralSolution(station, numbers, Shares(chance), (wait, sojourn), abs(levels.total - 1))


_ONE = Scope(arrivals=("general",), servers=("one",))
_SEVERAL = Scope(arrivals=("general",), service=("exponential",), servers=("several",))
SOLVER = Solver("general arrivals", (_ONE, _SEVERAL), alone, solve)
