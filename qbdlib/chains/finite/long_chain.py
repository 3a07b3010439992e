"""A finite chain with a long run of identical levels between its boundary and its top.

The run is doubled up into one step (`chains.finite.level_doubling`). If the rate of crossing it underflows, and the far
side might still hold probability, the levels are listed after all, each with a scale of its own: as many
as it takes to empty the far side, and at most all of them.
"""

from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.block_elimination import Levels, Stack, eliminate, eliminate_in_floats, imbalance
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.finite.level_doubling import StretchTail, build_spans
from qbdlib.chains.level_distribution import DistantTail, End
from qbdlib.chains.logspace.level_doubling import stretch_logs
from qbdlib.chains.logspace.levels import Deferred, LogLevels, finite_logs
from qbdlib.chains.stationary import StationaryDistribution, solve_finite
from qbdlib.numerics.gth import NoExitError

_SHORT_RUN = 8


class LongChain(NamedTuple):
    """`levels`, whose top goes up by the repeating block, and `more`, whose top is `last`: (down, local)."""

    levels: Levels
    blocks: RepeatingBlocks
    more: int
    last: tuple[Array, Array]

    def listed(self, more: int) -> Levels:
        """Every level, for a chain with only this many above the boundary."""
        if more == 0:
            return self.levels
        blocks = self.blocks
        need = more * (64.0 * blocks.local.size + 1000)
        require_memory(need, f"listing {more:,} levels, whose ends are all but cut off,", "use fewer levels")
        down = [*[blocks.down] * (more - 1), self.last[0]]
        local = [*[blocks.local] * (more - 1), self.last[1]]
        return self.levels.extended(down, local, [blocks.up] * more)

    def solve(self, end: End | None = None, logs: Deferred | None = None) -> StationaryDistribution:
        """Without `logs`, the solution keeps the blocks, to find the probabilities that underflow."""
        logs = logs or Deferred(self.in_logarithms)
        if self.more <= _SHORT_RUN:
            return solve_finite(self.listed(self.more), end, logs)
        try:
            return self._by_doubling(end, logs)
        except NoExitError:
            return self._by_shortening(end, logs) or solve_finite(self.listed(self.more), end, logs)

    def in_logarithms(self) -> LogLevels:
        return finite_logs(self.listed(self.more)) if self.more <= _SHORT_RUN else stretch_logs(*self)

    def _by_doubling(self, end: End | None, logs: Deferred) -> StationaryDistribution:
        down, local, up = self.blocks.down, self.blocks.local, self.blocks.up
        mirrored = all(drift.up > drift.down for drift in self.blocks.drifts)
        against, along = (down, up) if mirrored else (up, down)
        spans = build_spans(against, local, along, self.more - 1)
        span = spans[-1]
        parts = [span.near, span.out, span.back, span.far]
        lower, rising, falling, upper = parts[::-1] if mirrored else parts
        levels = self.levels.with_top(self.levels.local[-1] + lower)
        levels = levels.extended([falling, self.last[0]], [local + upper, self.last[1]], [rising, up])
        scaled = (
            eliminate_in_floats(levels.mirrored()).mirrored() if mirrored else eliminate_in_floats(levels)
        )
        vectors = scaled.on_one_scale()
        tail = StretchTail(spans, self.more - 1, mirrored, vectors[-3], vectors[-2], vectors[-1])
        return StationaryDistribution(vectors[:-2], tail, imbalance(levels, vectors), end, logs)

    def _by_shortening(self, end: End | None, logs: Deferred) -> StationaryDistribution | None:
        """The solution of a shorter chain, if more levels in its middle would only be more empty levels."""
        falling = all(drift.up < drift.down for drift in self.blocks.drifts)
        rising = all(drift.up > drift.down for drift in self.blocks.drifts)
        shown = 4 * len(self.blocks.local) + _SHORT_RUN  # a class that goes further than this crosses the run
        while 2 * shown < self.more:
            middle, gap = len(self.levels.local) + shown // 2, self.more - shown
            levels = self.listed(shown)
            numbers = [*range(middle), *range(middle + gap, len(levels.local) + gap)]
            members = levels.graph().closed_class(numbers=numbers)
            crossed = members[middle].any()
            if crossed and not (falling or rising):
                return None
            vectors = eliminate(levels).on_one_scale()
            far_side = vectors[middle:] if falling else vectors[: middle + 1]
            if not crossed or not any(vector.any() for vector in far_side):
                # If the phases count the levels, odd and even for instance, the run's length still matters.
                longer = eliminate(self.listed(shown + 1)).on_one_scale()
                if not np.allclose(self._at_ends(vectors), self._at_ends(longer), rtol=1e-9, atol=1e-250):
                    return None
                tail = DistantTail(gap, np.array(vectors[middle:]))
                return StationaryDistribution(vectors[:middle], tail, imbalance(levels, vectors), end, logs)
            shown *= 2
        return None

    def _at_ends(self, vectors: Stack) -> Array:
        """The probabilities of the boundary's top level and of the two highest."""
        ends = [vectors[len(self.levels.local) - 1], vectors[-2], vectors[-1]]
        return np.asarray(np.concatenate(ends) / sum(vector.sum() for vector in vectors))
