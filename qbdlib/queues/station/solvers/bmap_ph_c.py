"""The BMAP/PH/c queue, as a chain of M/G/1 type, by censoring and Ramaswami's recursion.

With infinite capacity, the matrix G censors the levels above c, which leaves a finite chain. The higher
levels then follow from Ramaswami's recursion. With finite capacity, the chain is already finite. With
abandonment, it is truncated at a level of negligible probability, as in `map_ph_c_abandonment`.

The customers ahead of an arrival are those whom its batch found in the system, and those before it in the
batch. Given their number, it waits as a single arrival would.

References
----------
M. F. Neuts, Structured Stochastic Matrices of M/G/1 Type and Their Applications, Dekker, 1989.
"""

import math
from functools import partial

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.block_elimination import Stack
from qbdlib.chains.finite.hessenberg_elimination import solve_hessenberg
from qbdlib.chains.mg1_gm1 import solve_blocks
from qbdlib.chains.ramaswami import convolve
from qbdlib.chains.tabulated_count import CountTable, RamaswamiLevels
from qbdlib.numerics.gth import GTHFactorization
from qbdlib.numerics.truncation import solve_by_truncation
from qbdlib.processes import PH
from qbdlib.processes.bmap import batch_position_rates
from qbdlib.queues.station.blocks.bmap_ph_c import BatchBlocks
from qbdlib.queues.station.measures.general_solution import (
    GeneralSolution,
    OutcomeProbabilities,
    QueueLengths,
)
from qbdlib.queues.station.measures.waiting.bmap_ph_c import (
    LazyMatrixExponentialTime,
    companion_waiting_form,
    waiting_and_sojourn_times,
)
from qbdlib.queues.station.measures.waiting.map_ph_c import MatrixExponentialForm
from qbdlib.queues.station.measures.waiting.tagged_chains import require_tagged_chain_memory, tagged_chain
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, zero_cost
from qbdlib.queues.station.solvers.map_ph_c_abandonment import fluid_queue_length

_INITIAL_MARGIN = 32  # initial extra levels, in units of the largest batch
# The top levels' probability, relative to the likeliest level from c on.
_TOP_LEVEL_RATIO = 1e-40
_TRUNCATED_CHAIN_FLOOR = 1e-28  # a larger probability is unaffected by the truncation


def _number_ahead_pmf(vectors: Stack, batch_positions: Array) -> Array:
    """The fraction of arrivals who have each number of customers ahead, given the level vectors."""
    by_phase = np.array([vector.reshape(batch_positions.shape[1], -1).sum(axis=1) for vector in vectors])
    return convolve(by_phase[:, None], batch_positions[:, :, None]).ravel()


def _last_levels(blocks: BatchBlocks, vectors: Stack) -> Array:
    """The levels c, c - 1, ... from which a batch can pass level c, with all free servers started."""
    c, lags = blocks.servers, len(blocks.up_blocks)
    rows = np.zeros((lags, len(vectors[c])))
    for lag in range(min(lags, c + 1)):
        rows[lag] = blocks.all_busy(c - lag, vectors[c - lag]).ravel()
    return rows


def _solve_infinite(station: StationModel, blocks: BatchBlocks, batch_positions: Array) -> GeneralSolution:
    """The solution with infinite capacity and no abandonment."""
    c, service = station.servers, blocks.unbatched.service
    assert isinstance(service, PH)
    down, local = blocks.blocks.repeating.down, blocks.blocks.repeating.local
    tail_sums = blocks.tail_sums(solve_blocks(np.concatenate([[down, local], blocks.up_blocks]), "G"))
    head = solve_hessenberg(partial(blocks.row, top=c, tail_sums=tail_sums), c)
    level_times = GTHFactorization(local + tail_sums[0], down.sum(axis=1)).solve_right(np.eye(len(down)))
    kernel = tail_sums[1:] @ level_times
    last = _last_levels(blocks, head)
    source = convolve(last[::-1, None], kernel)[len(last) - 1 :, 0]
    total = RamaswamiLevels(head, source, kernel).total
    levels = RamaswamiLevels([vector / total for vector in head], source / total, kernel)

    found = levels.queue_vector + np.cumsum(last, axis=0) / total
    theta = blocks.unbatched.arrivals.stationary
    wait_probability = float((found.reshape(len(found), len(theta), -1).sum(axis=2) * batch_positions).sum())
    no_wait = float(_number_ahead_pmf(levels.head[:c], batch_positions)[:c].sum())
    mean = levels.waiting / station.arrivals.rate
    completion_map = blocks.blocks.completion_map
    queue_form = partial(companion_waiting_form, kernel, completion_map, theta, found, batch_positions)
    wait, sojourn = waiting_and_sojourn_times(queue_form, mean, no_wait, service)
    busy = sum(n * vector.sum() for n, vector in enumerate(levels.head)) + c * levels.queue_vector.sum()
    residual = abs(busy / station.offered_load - 1) + abs(wait_probability + no_wait - 1)
    numbers = QueueLengths.from_recursion(levels, station.offered_load)
    outcomes = OutcomeProbabilities(wait_probability)
    return GeneralSolution(station, numbers, outcomes, (wait, sojourn), residual)


def _truncated_levels(station: StationModel, blocks: BatchBlocks) -> list[Array]:
    """The level vectors up to the capacity, or up to a level that abandonment makes negligible."""
    c, tail_sums = station.servers, blocks.tail_sums()
    largest_batch = len(blocks.up_blocks)

    def solve_up_to(top: int) -> list[Array]:
        blocks.check_memory(top)
        vectors = solve_hessenberg(partial(blocks.row, top=top, tail_sums=tail_sums), top)
        total = np.sum([vector.sum() for vector in vectors])
        return [vector / total for vector in vectors]

    def is_enough(vectors: list[Array]) -> bool:
        masses = np.array([vector.sum() for vector in vectors])
        return bool(masses[-largest_batch:].max() <= _TOP_LEVEL_RATIO * masses[c:].max())

    bulk = math.inf if station.patience is None else c + fluid_queue_length(station)
    margin = _INITIAL_MARGIN * largest_batch
    return solve_by_truncation(solve_up_to, is_enough, margin, bulk, station.capacity)


def _tagged_customer_form(
    unbatched: MarkovianStation,
    levels: Array,
    batch_positions: Array,
    count: int,
    no_wait: float,
    sojourn: bool,
) -> MatrixExponentialForm:
    """The phase-type representation of an admitted customer's waiting time or sojourn time.

    `levels` are those of `_last_levels` in increasing order, followed by the levels above c. An admitted
    customer who waits takes one of the first `count` positions in the queue.
    """
    require_tagged_chain_memory(unbatched, count, "use its mean, or a smaller capacity")
    lags = len(batch_positions)
    by_phase = levels.reshape(len(levels), batch_positions.shape[1], -1)
    by_position = sum(batch_positions[lag] @ by_phase[lags - 1 - lag :][:count] for lag in range(lags))
    start = np.asarray(by_position)[::-1].ravel()
    assert isinstance(unbatched.service, PH)
    if sojourn:
        start = np.append(start, no_wait * unbatched.service.alpha)
    return MatrixExponentialForm(tagged_chain(unbatched, count, sojourn), start)


def _solve_finite(station: StationModel, blocks: BatchBlocks, batch_positions: Array) -> GeneralSolution:
    """The solution with finite capacity or abandonment, from a finite chain."""
    c, rate, service = station.servers, station.arrivals.rate, station.service
    assert isinstance(service, PH)
    vectors = _truncated_levels(station, blocks)
    top = len(vectors) - 1
    floor = 0.0 if top == station.capacity else _TRUNCATED_CHAIN_FLOOR
    table = CountTable.finite(vectors, c, station.capacity or math.inf, floor)
    numbers = QueueLengths.from_finite_table(table)
    ahead = _number_ahead_pmf(vectors, batch_positions)
    no_wait = float(ahead[:c].sum())
    wait_probability = float(ahead[c:top].sum())
    lost = float(ahead[top:].sum()) if top == station.capacity else 0.0
    admitted, waiting = no_wait + wait_probability, numbers.in_queue.mean()
    served = float(numbers.in_system.sf(np.arange(c)).sum()) / service.mean() / rate
    abandons = waiting * blocks.blocks.abandon_rate / rate
    outcomes = OutcomeProbabilities(wait_probability, served, lost, abandons)

    levels = np.vstack([_last_levels(blocks, vectors)[::-1], *vectors[c + 1 :]])
    count = int(np.flatnonzero(ahead[c:top] > 1e-300)[-1:].sum()) + 1
    atom = no_wait / admitted
    form = partial(_tagged_customer_form, blocks.unbatched, levels, batch_positions / admitted, count, atom)
    wait = LazyMatrixExponentialTime(waiting / rate / admitted, atom, partial(form, False), floor)
    mean_sojourn = numbers.in_system.mean() / rate / admitted
    sojourn = LazyMatrixExponentialTime(mean_sojourn, 0, partial(form, True), floor)
    residual = abs((served + abandons) / admitted - 1)
    return GeneralSolution(station, numbers, outcomes, (wait, sojourn if top > c else service), residual)


def solve(station: StationModel, method: str) -> GeneralSolution:
    blocks = BatchBlocks(station)
    batch_positions = batch_position_rates(blocks.D) / station.arrivals.rate
    is_infinite = station.capacity is None and station.patience is None
    return (_solve_infinite if is_infinite else _solve_finite)(station, blocks, batch_positions)


_SCOPE = Scope(arrivals=("BMAP",), capacity=("no", "finite"), patience=("no", "exponential"))
SOLVER = Solver("BMAP/PH/c", (_SCOPE,), zero_cost, solve)
