"""What a change of staff does to those present.

New servers take the first in the line. When staff falls, idle servers go first, and then busy ones, chosen at
random. Each of those finishes a customer, who leaves the count at once. So nobody loses a place in the line.
"""

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.in_time.ladder import Spread
from qbdlib.queues.blocks.counting import step_from
from qbdlib.queues.blocks.ladder import QueueLadder


def restaffed(laws: Array, ladder: QueueLadder, busy: int, wanted: int) -> Array:
    """Columns of weights on the phases of `busy` servers, once `wanted` are busy."""
    m = ladder.service.phases
    if m == 1:
        return laws
    for count in range(busy, wanted):
        laws = ladder.busy(count + 1).start.sparse().T @ laws
    for count in range(busy, wanted, -1):
        laws = step_from(count - 1, m).finishing(np.full(m, 1 / count)).sparse().T @ laws
    return laws


def handed_over(spread: Spread, before: int, ladder: QueueLadder) -> Spread:
    """The distribution once the ladder's servers have taken over from so many `before`."""
    now = int(ladder.servers)
    if now == before:
        return spread
    levels = spread.levels
    after = levels - np.maximum(np.minimum(levels, before) - now, 0)
    low, high = int(after[0]), int(after[-1])
    if ladder.service.phases == 1:
        vector = np.bincount(after - low, spread.vector).astype(np.float64)
        return Spread(low, np.ones(len(vector), dtype=np.intp), vector, spread.lost)
    ladder.require_band(low, high)
    vectors = [np.zeros(ladder.phases(k)) for k in range(low, high + 1)]
    most = max(before, now)
    for k in range(spread.low, min(most, spread.high + 1)):
        law = restaffed(spread.between(k, k), ladder, min(k, before), min(k, now))
        vectors[after[k - spread.low] - low] += law
    if len(all_busy := after[levels >= most]):  # these levels all change alike
        laws = spread.between(most, spread.high).reshape(len(all_busy), -1).T
        for k, law in zip(all_busy, restaffed(laws, ladder, before, now).T, strict=True):
            vectors[k - low] += law
    return Spread(low, np.array([len(vector) for vector in vectors]), np.concatenate(vectors), spread.lost)
