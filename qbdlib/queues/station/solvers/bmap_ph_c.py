"""Arrivals in batches, with PH service: a chain of M/G/1 type.

Without a limit, G follows every jump beyond level c back down to it, which leaves a finite chain. The higher
levels come from Ramaswami's recursion. With a capacity the chain is finite already. With patience it is cut
where it holds next to nothing, as in `impatient`.

A customer has ahead of it those whom the batch found and those before it in the batch, and then waits as any
single arrival would.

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

_FIRST_MARGIN = 32
_NEGLIGIBLE = 1e-40
_CLEAR_OF_CUT = 1e-28


def _ahead(vectors: Stack, places: Array) -> Array:
    """The share of arrivals who have each number ahead of them, from these levels."""
    by_phase = np.array([vector.reshape(places.shape[1], -1).sum(axis=1) for vector in vectors])
    return convolve(by_phase[:, None], places[:, :, None]).ravel()


def _last_levels(blocks: BatchBlocks, vectors: Stack) -> Array:
    """Levels c, c - 1, ..., as many as a batch can rise, each with all servers started."""
    c, lags = blocks.servers, len(blocks.rises)
    rows = np.zeros((lags, len(vectors[c])))
    for lag in range(min(lags, c + 1)):
        rows[lag] = blocks.all_busy(c - lag, vectors[c - lag]).ravel()
    return rows


def _endless(station: StationModel, blocks: BatchBlocks, places: Array) -> GeneralSolution:
    c, service = station.servers, blocks.singly.service
    assert isinstance(service, PH)
    down, local = blocks.blocks.repeating.down, blocks.blocks.repeating.local
    to_top = blocks.to_top(solve_blocks(np.concatenate([[down, local], blocks.rises]), "G"))
    head = solve_upwards(partial(blocks.row, top=c, to_top=to_top), c)
    kernel = to_top[1:] @ GTHFactorization(local + to_top[0], down.sum(axis=1)).right(np.eye(len(down)))
    last = _last_levels(blocks, head)
    source = convolve(last[::-1, None], kernel)[len(last) - 1 :, 0]
    total = Recursion(head, source, kernel).total
    levels = Recursion([vector / total for vector in head], source / total, kernel)

    found = levels.in_line + np.cumsum(last, axis=0) / total
    theta = blocks.singly.arrivals.stationary
    chance = float((found.reshape(len(found), len(theta), -1).sum(axis=2) * places).sum())
    at_once = float(_ahead(levels.head[:c], places)[:c].sum())
    mean = levels.waiting / station.arrivals.rate
    line = partial(endless_line, kernel, blocks.blocks.busy, theta, found, places)
    wait, sojourn = endless_times(line, mean, at_once, service)
    busy = sum(n * vector.sum() for n, vector in enumerate(levels.head)) + c * levels.in_line.sum()
    residual = abs(busy / station.offered_load - 1) + abs(chance + at_once - 1)
    numbers = Numbers.recursive(levels, station.offered_load)
    return GeneralSolution(station, numbers, Shares(chance), (wait, sojourn), residual)


def _cut(station: StationModel, blocks: BatchBlocks) -> list[Array]:
    """The levels up to the capacity, or up to one that impatient customers all but never reach."""
    c, to_top = station.servers, blocks.to_top()
    line = math.inf if station.patience is None else surplus(station)
    margin = _FIRST_MARGIN * len(blocks.rises)
    while True:
        top = int(min(c + line + margin, station.capacity or math.inf))
        blocks.require_room(top)
        vectors = solve_upwards(partial(blocks.row, top=top, to_top=to_top), top)
        masses = np.array([vector.sum() for vector in vectors])
        if top == station.capacity or masses[-len(blocks.rises) :].max() <= _NEGLIGIBLE * masses[c:].max():
            return [vector / masses.sum() for vector in vectors]
        margin = max(2 * margin, int(line / 8))


def _tagged(
    singly: MarkovianStation, levels: Array, places: Array, count: int, at_once: float, sojourn: bool
) -> Form:
    """`levels` begin a batch below c. Admitted customers take one of the first `count` places of the line."""
    require_line(singly, count, "use its mean, or a smaller capacity")
    lags = len(places)
    by_phase = levels.reshape(len(levels), places.shape[1], -1)
    line = sum(places[lag] @ by_phase[lags - 1 - lag :][:count] for lag in range(lags))
    start = np.asarray(line)[::-1].ravel()
    assert isinstance(singly.service, PH)
    if sojourn:
        start = np.append(start, at_once * singly.service.alpha)
    return Form(tagged_chain(singly, count, sojourn), start)


def _bounded(station: StationModel, blocks: BatchBlocks, places: Array) -> GeneralSolution:
    c, rate, service = station.servers, station.arrivals.rate, station.service
    assert isinstance(service, PH)
    vectors = _cut(station, blocks)
    top = len(vectors) - 1
    floor = 0.0 if top == station.capacity else _CLEAR_OF_CUT
    numbers = Numbers.finite(CountTable.finite(vectors, c, station.capacity or math.inf, floor))
    ahead = _ahead(vectors, places)
    at_once, waits, lost = float(ahead[:c].sum()), float(ahead[c:top].sum()), float(ahead[top:].sum())
    admitted, waiting = at_once + waits, numbers.waiting.mean()
    served = float(numbers.present.sf(np.arange(c)).sum()) / service.mean() / rate
    abandons = waiting * blocks.blocks.abandon_rate / rate
    shares = Shares(waits, served, lost if top == station.capacity else 0.0, abandons)

    levels = np.vstack([_last_levels(blocks, vectors)[::-1], *vectors[c + 1 :]])
    count = int(np.flatnonzero(ahead[c:top] > 1e-300)[-1:].sum()) + 1
    form = partial(_tagged, blocks.singly, levels, places / admitted, count, at_once / admitted)
    wait = ChainTime(waiting / rate / admitted, at_once / admitted, partial(form, False), floor)
    sojourn = ChainTime(numbers.present.mean() / rate / admitted, 0, partial(form, True), floor)
    residual = abs((served + abandons) / admitted - 1)
    return GeneralSolution(station, numbers, shares, (wait, sojourn if top > c else service), residual)


def solve(station: StationModel, method: str) -> GeneralSolution:
    blocks = BatchBlocks(station)
    places = places_in_batch(blocks.D) / station.arrivals.rate
    is_endless = station.capacity is None and station.patience is None
    return (_endless if is_endless else _bounded)(station, blocks, places)


_SCOPE = Scope(arrivals=("BMAP",), capacity=("no", "finite"), patience=("no", "exponential"))
SOLVER = Solver("batches", (_SCOPE,), alone, solve)
