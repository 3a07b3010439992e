"""The stationary distribution of a finite QBD with many identical interior levels, by level doubling.

Level doubling (`chains.finite.level_doubling`) reduces the identical levels to a single step. The rate of
crossing them may underflow while the far end still has probability. In that case the levels are listed
explicitly, each with its own scale. Their number is doubled until the probability of the far end underflows
to zero, or until all are listed.
"""

from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.block_elimination import (
    LevelBlocks,
    Stack,
    balance_residual,
    eliminate,
    eliminate_in_floats,
)
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.finite.level_doubling import DoublingTail, build_spans
from qbdlib.chains.level_distribution import DistantTail, HighestLevel
from qbdlib.chains.logspace.level_doubling import long_chain_logs
from qbdlib.chains.logspace.levels import LazyLogLevels, LogLevels, finite_logs
from qbdlib.chains.stationary import StationaryDistribution, solve_finite
from qbdlib.numerics.gth import NoExitError

_MAX_LISTED_LEVELS = 8  # so few levels are listed explicitly, without doubling


class LongChain(NamedTuple):
    """A finite QBD that consists of the boundary `levels` and `more` further levels.

    The top boundary level goes up by `blocks.up`. The further levels have the repeating `blocks`, except for
    the highest, whose blocks (down, local) are `last`.
    """

    levels: LevelBlocks
    blocks: RepeatingBlocks
    more: int
    last: tuple[Array, Array]

    def listed(self, more: int) -> LevelBlocks:
        """The blocks of every level, for the chain with only `more` levels above the boundary."""
        if more == 0:
            return self.levels
        blocks = self.blocks
        n_bytes = more * (64.0 * blocks.local.size + 1000)
        what = f"listing {more:,} levels, whose two ends are almost decoupled,"
        require_memory(n_bytes, what, "use fewer levels")
        down = [*[blocks.down] * (more - 1), self.last[0]]
        local = [*[blocks.local] * (more - 1), self.last[1]]
        return self.levels.extended(down, local, [blocks.up] * more)

    def solve(
        self, end: HighestLevel | None = None, logs: LazyLogLevels | None = None
    ) -> StationaryDistribution:
        """The stationary distribution. Without `logs`, it keeps the blocks to compute log-probabilities."""
        logs = logs or LazyLogLevels(self.in_logarithms)
        if self.more <= _MAX_LISTED_LEVELS:
            return solve_finite(self.listed(self.more), end, logs)
        try:
            return self._by_doubling(end, logs)
        except NoExitError:
            return self._by_shortening(end, logs) or solve_finite(self.listed(self.more), end, logs)

    def in_logarithms(self) -> LogLevels:
        if self.more <= _MAX_LISTED_LEVELS:
            return finite_logs(self.listed(self.more))
        return long_chain_logs(*self)

    def _by_doubling(self, end: HighestLevel | None, logs: LazyLogLevels) -> StationaryDistribution:
        down, local, up = self.blocks.down, self.blocks.local, self.blocks.up
        mirrored = all(drift.up > drift.down for drift in self.blocks.drifts)
        against, along = (down, up) if mirrored else (up, down)
        spans = build_spans(against, local, along, self.more - 1)
        span = spans[-1]
        parts = [span.near, span.out, span.back, span.far]
        lower, rising, falling, upper = parts[::-1] if mirrored else parts
        levels = self.levels.with_top(self.levels.local[-1] + lower)
        levels = levels.extended([falling, self.last[0]], [local + upper, self.last[1]], [rising, up])
        if mirrored:
            scaled = eliminate_in_floats(levels.mirrored()).mirrored()
        else:
            scaled = eliminate_in_floats(levels)
        vectors = scaled.on_common_scale()
        tail = DoublingTail(spans, self.more - 1, mirrored, vectors[-3], vectors[-2], vectors[-1])
        return StationaryDistribution(vectors[:-2], tail, balance_residual(levels, vectors), end, logs)

    def _by_shortening(self, end: HighestLevel | None, logs: LazyLogLevels) -> StationaryDistribution | None:
        """The solution from a shorter chain, if the levels omitted from its middle all have probability 0."""
        falling = all(drift.up < drift.down for drift in self.blocks.drifts)
        rising = all(drift.up > drift.down for drift in self.blocks.drifts)
        # A class that reaches further than this crosses all levels.
        kept = 4 * len(self.blocks.local) + _MAX_LISTED_LEVELS
        while 2 * kept < self.more:
            middle = len(self.levels.local) + kept // 2
            omitted = self.more - kept
            levels = self.listed(kept)
            numbers = [*range(middle), *range(middle + omitted, len(levels.local) + omitted)]
            members = levels.graph().closed_class(numbers=numbers)
            crossed = members[middle].any()
            if crossed and not (falling or rising):
                return None
            vectors = eliminate(levels).on_common_scale()
            far_side = vectors[middle:] if falling else vectors[: middle + 1]
            if not crossed or not any(vector.any() for vector in far_side):
                # If the phase tracks the level, such as its parity, the number of levels still matters.
                longer = eliminate(self.listed(kept + 1)).on_common_scale()
                if not np.allclose(self._at_ends(vectors), self._at_ends(longer), rtol=1e-9, atol=1e-250):
                    return None
                tail = DistantTail(omitted, np.array(vectors[middle:]))
                residual = balance_residual(levels, vectors)
                return StationaryDistribution(vectors[:middle], tail, residual, end, logs)
            kept *= 2
        return None

    def _at_ends(self, vectors: Stack) -> Array:
        """The state probabilities of the top boundary level and of the two highest levels."""
        ends = [vectors[len(self.levels.local) - 1], vectors[-2], vectors[-1]]
        return np.asarray(np.concatenate(ends) / sum(vector.sum() for vector in vectors))
