"""The GI/PH/1 and GI/M/c queues, by the matrix-geometric solution of the chain embedded at arrivals.

The number that an arrival finds in the system is a chain of GI/M/1 type. Let A_k hold the probabilities that
busy servers complete k services during an interarrival time. The stationary vectors are matrix-geometric, and
R is the minimal solution of R = sum of R^k A_k (Neuts, 1981).

With at most c customers at exponential servers, each survives an interarrival time x with probability
exp(-mu x). The distribution of the survivors among n - 1 customers follows from that among n, by removing one
customer at random. The boundary levels are then computed from the top down, by balancing the flows between
each level and those below it. This avoids the textbook's alternating sums, which lose all their digits at a
few dozen servers.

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
from qbdlib.chains.ramaswami import tail_sums_with_g
from qbdlib.chains.tabulated_count import RamaswamiLevels
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.numerics.tolerances import SERIES_TRUNCATION_TOLERANCE
from qbdlib.processes import PH
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.general.mixed_poisson import MAX_JUMPS, MixedPoisson
from qbdlib.queues.station.measures.general_solution import (
    GeneralSolution,
    OutcomeProbabilities,
    QueueLengths,
)
from qbdlib.queues.station.measures.waiting.bmap_ph_c import companion_waiting_form, waiting_and_sojourn_times
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, zero_cost

_INITIAL_BLOCKS = 64
_HEAVY_TAIL_INDEX = 4  # a power tail of at most this index counts as heavy
_MAX_BLOCKS = 2**16  # the limit when service has several phases
# After this many mean service times, plus log(c), all c services have almost surely ended.
_EMPTYING_TIME = 50


class _GeometricPart(NamedTuple):
    """The matrix-geometric part of the solution, for the levels at which every server is busy.

    `occupation_times` maps the vector just after an arrival to the expected time in each phase of that level,
    per interarrival time. `n_blocks` is the index at which the A_k are truncated.
    """

    R: Array
    occupation_times: Array
    n_blocks: int


def _initial_block_count(interarrival: GeneralDistribution, total_rate: float) -> int:
    """The first number of blocks A_k to try.

    Under a heavy tail, it is about the queue length that is negligible with exponential service of equal
    rate.
    """
    if interarrival.far.power > _HEAVY_TAIL_INDEX:
        return _INITIAL_BLOCKS
    nodes, weights = interarrival.quadrature_rule(np.array([0, math.inf]))
    top = _INITIAL_BLOCKS
    while top <= MAX_JUMPS:
        one_minus_r = -math.log(SERIES_TRUNCATION_TOLERANCE) / top  # 1 - r, for which r^top is negligible
        if -weights @ np.expm1(-total_rate * one_minus_r * nodes) > one_minus_r:
            break
        top *= 2
    return top


def _geometric_part(
    interarrival: GeneralDistribution, completions: Array, total_rate: float
) -> _GeometricPart:
    """Compute R. Downward jumps of k levels or more are lumped together, where R^k is negligible."""
    counts, top = CountingProcess(completions), _initial_block_count(interarrival, total_rate)
    while top <= (MAX_JUMPS if counts.phases == 1 else _MAX_BLOCKS):
        A, times = counts.during(interarrival, top)
        R = solve_blocks(A, "R") if A[0].any() else 0 * A[0]
        if np.linalg.matrix_power(R, top).max() * A[-1].max() <= SERIES_TRUNCATION_TOLERANCE:
            return _GeometricPart(R, tail_sums_with_g(times.swapaxes(1, 2), R.T)[0].T, top)
        top *= 4
    raise ModelTooLargeError(
        f"with interarrival times {interarrival!r} at this load, the queue can fall by about {top:,} "
        "between arrivals, which needs too many blocks; lower the load, or call approximated() or simulate()"
    )


def _survivors(
    interarrival: GeneralDistribution, servers: int, rate: float, busy: _GeometricPart
) -> tuple[Array, Array]:
    """The probabilities that 0 to c customers remain after an interarrival time, and the time with each.

    Each result has these two rows. The first result starts from c customers. The second is the sum over
    starts from c + k customers, with the weights R^k.
    """
    c, ratio = servers, busy.R.item()
    steps = math.ceil(c * (math.log(c) + _EMPTYING_TIME))
    jump_count = MixedPoisson(interarrival, c * rate, steps + busy.n_blocks)
    plain = np.array([jump_count.probabilities, jump_count.tails / (c * rate)])
    weights = np.vstack([plain, tail_sums_with_g(plain.T[:, :, None], busy.R)[:, :, 0].T])
    steps = min(steps, weights.shape[1])
    what = f"the embedded chain of {c:,} servers"
    require_time(1e-8 * steps * c, what, "use fewer, or call approximated()")
    ending = np.arange(c + 1) / c
    remaining, rows = np.eye(1, c + 1, c)[0], np.zeros((4, c + 1))
    for n in counted(range(steps), "jumps", steps):
        rows += weights[:, n, None] * remaining
        ended = remaining * ending
        remaining = remaining * (1 - ending)
        remaining[:-1] += ended[1:]
    rest = np.array([jump_count.tail_mass, jump_count.tail_binomial_moments(1)[1] / (c * rate)])
    rows[:, 0] += weights[:, steps:].sum(axis=1) + np.append(rest, rest / (1 - ratio))
    return rows[:2], rows[2:]


def _boundary_levels(
    interarrival: GeneralDistribution, servers: int, rate: float, busy: _GeometricPart
) -> tuple[Array, float]:
    """The expected time with 0 to c customers per interarrival time, and P(an arrival finds c - 1)."""
    rows, flows = _survivors(interarrival, servers, rate, busy)
    last, total = 1.0, 1 / (1 - busy.R.item())
    for n in counted(range(servers - 1, 0, -1), "levels", servers):
        in_system = np.arange(n + 1)
        rows = (rows[:, :-1] * (n + 1 - in_system) + rows[:, 1:] * (in_system + 1)) / (n + 1)
        # In the embedded chain, the flow from n - 1 up to n equals the flow from n or more to below n.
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
    busy = _geometric_part(arrivals.gaps, np.array([c * service.T, complete]), c / service.mean())
    visits = np.linalg.inv(np.eye(service.phases) - busy.R)
    head: list[Array]
    if c == 1:
        entering = service.alpha / (service.alpha @ visits).sum()
        head = [np.array([1 - station.load]), arrivals.rate * entering @ busy.occupation_times]
    else:
        times, last = _boundary_levels(arrivals.gaps, c, 1 / service.mean(), busy)
        entering, head = np.array([last]), list(arrivals.rate * times[:, None])
    levels = RamaswamiLevels(head, (head[-1] @ busy.R)[None], busy.R[None])
    found = entering @ busy.R @ visits
    wait_probability, mean = float(found.sum()), levels.waiting / arrivals.rate
    queue_form = partial(
        companion_waiting_form, busy.R[None], (move, complete), np.ones(1), found[None], np.ones((1, 1))
    )
    wait, sojourn = waiting_and_sojourn_times(queue_form, mean, 1 - wait_probability, service)
    numbers = QueueLengths.from_recursion(levels, station.offered_load)._replace(R=busy.R)
    outcomes = OutcomeProbabilities(wait_probability)
    return GeneralSolution(station, numbers, outcomes, (wait, sojourn), abs(levels.total - 1))


_SINGLE_SERVER_SCOPE = Scope(arrivals=("general",), servers=("one",))
_MULTISERVER_SCOPE = Scope(arrivals=("general",), service=("exponential",), servers=("several",))
SOLVER = Solver("GI/PH/1 and GI/M/c", (_SINGLE_SERVER_SCOPE, _MULTISERVER_SCOPE), zero_cost, solve)
