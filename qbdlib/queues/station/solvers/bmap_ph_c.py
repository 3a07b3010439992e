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
from qbdlib.chains.finite.hessenberg_elimination import solve_upwards
from qbdlib.chains.mg1_gm1 import solve_blocks
from qbdlib.chains.ramaswami import convolve
from qbdlib.chains.tabulated_count import CountTable, Recursion
from qbdlib.numerics.gth import GTHFactorization
from qbdlib.processes import PH
from qbdlib.processes.bmap import places_in_batch
from qbdlib.queues.station.blocks.bmap_ph_c import BatchBlocks
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers, Shares
from qbdlib.queues.station.measures.waiting.bmap_ph_c import ChainTime, endless_line, endless_times
from qbdlib.queues.station.measures.waiting.map_ph_c import Form
from qbdlib.queues.station.measures.waiting.tagged_chains import require_line, tagged_chain
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, alone
from qbdlib.queues.station.solvers.map_ph_c_abandonment import surplus

_FIRST_MARGIN = 32  # initial extra levels, in units of the largest batch
# The top levels' probability, relative to the likeliest level from c on.
_NEGLIGIBLE = 1e-40
_CLEAR_OF_CUT = 1e-28  # a larger probability is unaffected by the truncation


def _ahead(vectors: Stack, batch_positions: Array) -> Array:
    """The fraction of arrivals who have each number of customers ahead, given the level vectors."""
    by_phase = np.array([vector.reshape(batch_positions.shape[1], -1).sum(axis=1) for vector in vectors])
    return convolve(by_phase[:, None], batch_positions[:, :, None]).ravel()


def _last_levels(blocks: BatchBlocks, vectors: Stack) -> Array:
    """The levels c, c - 1, ... from which a batch can pass level c, with all free servers started."""
    c, lags = blocks.servers, len(blocks.rises)
    rows = np.zeros((lags, len(vectors[c])))
    for lag in range(min(lags, c + 1)):
        rows[lag] = blocks.all_busy(c - lag, vectors[c - lag]).ravel()
    return rows


def _endless(station: StationModel, blocks: BatchBlocks, batch_positions: Array) -> GeneralSolution:
    """The solution with infinite capacity and no abandonment."""
    c, service = station.servers, blocks.singly.service
    assert isinstance(service, PH)
    down, local = blocks.blocks.repeating.down, blocks.blocks.repeating.local
    tail_sums = blocks.to_top(solve_blocks(np.concatenate([[down, local], blocks.rises]), "G"))
    head = solve_upwards(partial(blocks.row, top=c, to_top=tail_sums), c)
    kernel = tail_sums[1:] @ GTHFactorization(local + tail_sums[0], down.sum(axis=1)).right(np.eye(len(down)))
    last = _last_levels(blocks, head)
    source = convolve(last[::-1, None], kernel)[len(last) - 1 :, 0]
    total = Recursion(head, source, kernel).total
    levels = Recursion([vector / total for vector in head], source / total, kernel)

    found = levels.in_line + np.cumsum(last, axis=0) / total
    theta = blocks.singly.arrivals.stationary
    wait_probability = float((found.reshape(len(found), len(theta), -1).sum(axis=2) * batch_positions).sum())
    no_wait = float(_ahead(levels.head[:c], batch_positions)[:c].sum())
    mean = levels.waiting / station.arrivals.rate
    queue_form = partial(endless_line, kernel, blocks.blocks.busy, theta, found, batch_positions)
    wait, sojourn = endless_times(queue_form, mean, no_wait, service)
    busy = sum(n * vector.sum() for n, vector in enumerate(levels.head)) + c * levels.in_line.sum()
    residual = abs(busy / station.offered_load - 1) + abs(wait_probability + no_wait - 1)
    numbers = Numbers.recursive(levels, station.offered_load)
    return GeneralSolution(station, numbers, Shares(wait_probability), (wait, sojourn), residual)


def _cut(station: StationModel, blocks: BatchBlocks) -> list[Array]:
    """The level vectors up to the capacity, or up to a level that abandonment makes negligible."""
    c, tail_sums = station.servers, blocks.to_top()
    fluid_queue = math.inf if station.patience is None else surplus(station)
    margin = _FIRST_MARGIN * len(blocks.rises)
    while True:
        top = int(min(c + fluid_queue + margin, station.capacity or math.inf))
        blocks.require_room(top)
        vectors = solve_upwards(partial(blocks.row, top=top, to_top=tail_sums), top)
        masses = np.array([vector.sum() for vector in vectors])
        if top == station.capacity or masses[-len(blocks.rises) :].max() <= _NEGLIGIBLE * masses[c:].max():
            return [vector / masses.sum() for vector in vectors]
        margin = max(2 * margin, int(fluid_queue / 8))


def _tagged(
    unbatched: MarkovianStation,
    levels: Array,
    batch_positions: Array,
    count: int,
    no_wait: float,
    sojourn: bool,
) -> Form:
    """The phase-type representation of an admitted customer's waiting time or sojourn time.

    `levels` are those of `_last_levels` in increasing order, followed by the levels above c. An admitted
    customer who waits takes one of the first `count` positions in the queue.
    """
    require_line(unbatched, count, "use its mean, or a smaller capacity")
    lags = len(batch_positions)
    by_phase = levels.reshape(len(levels), batch_positions.shape[1], -1)
    by_position = sum(batch_positions[lag] @ by_phase[lags - 1 - lag :][:count] for lag in range(lags))
    start = np.asarray(by_position)[::-1].ravel()
    assert isinstance(unbatched.service, PH)
    if sojourn:
        start = np.append(start, no_wait * unbatched.service.alpha)
    return Form(tagged_chain(unbatched, count, sojourn), start)


def _bounded(station: StationModel, blocks: BatchBlocks, batch_positions: Array) -> GeneralSolution:
    """The solution with finite capacity or abandonment, from a finite chain."""
    c, rate, service = station.servers, station.arrivals.rate, station.service
    assert isinstance(service, PH)
    vectors = _cut(station, blocks)
    top = len(vectors) - 1
    floor = 0.0 if top == station.capacity else _CLEAR_OF_CUT
    numbers = Numbers.finite(CountTable.finite(vectors, c, station.capacity or math.inf, floor))
    ahead = _ahead(vectors, batch_positions)
    no_wait, wait_probability, lost = (
        float(ahead[:c].sum()),
        float(ahead[c:top].sum()),
        float(ahead[top:].sum()),
    )
    admitted, waiting = no_wait + wait_probability, numbers.waiting.mean()
    served = float(numbers.present.sf(np.arange(c)).sum()) / service.mean() / rate
    abandons = waiting * blocks.blocks.abandon_rate / rate
    fractions = Shares(wait_probability, served, lost if top == station.capacity else 0.0, abandons)

    levels = np.vstack([_last_levels(blocks, vectors)[::-1], *vectors[c + 1 :]])
    count = int(np.flatnonzero(ahead[c:top] > 1e-300)[-1:].sum()) + 1
    form = partial(_tagged, blocks.singly, levels, batch_positions / admitted, count, no_wait / admitted)
    wait = ChainTime(waiting / rate / admitted, no_wait / admitted, partial(form, False), floor)
    sojourn = ChainTime(numbers.present.mean() / rate / admitted, 0, partial(form, True), floor)
    residual = abs((served + abandons) / admitted - 1)
    return GeneralSolution(station, numbers, fractions, (wait, sojourn if top > c else service), residual)


def solve(station: StationModel, method: str) -> GeneralSolution:
    blocks = BatchBlocks(station)
    batch_positions = places_in_batch(blocks.D) / station.arrivals.rate
    is_infinite = station.capacity is None and station.patience is None
    return (_endless if is_infinite else _bounded)(station, blocks, batch_positions)


_SCOPE = Scope(arrivals=("BMAP",), capacity=("no", "finite"), patience=("no", "exponential"))
SOLVER = Solver("batches", (_SCOPE,), alone, solve)
