"""A QBD specified by its blocks: a boundary, then level-independent levels, and possibly a last level.

`from_blocks` validates the user's blocks and assembles them.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import aligned
from qbdlib.chains.block_checks import checked_row
from qbdlib.chains.block_elimination import MAX_STACKED_PHASES, LevelBlocks
from qbdlib.chains.cyclic_reduction import Method, RepeatingBlocks, as_repeating
from qbdlib.chains.finite.repeating_levels import LongChain
from qbdlib.chains.level_dependent.structure import Blocks
from qbdlib.chains.matrix_geometric import solve_infinite
from qbdlib.chains.representations.base import Representation, refuse_method
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.communicating_classes import reachable
from qbdlib.numerics.gth import off_diagonal


class BlockRepresentation(Representation):
    """A QBD that is level-independent between its boundary and its last level, if it has one.

    `levels` are the boundary levels and one more, whose upward block is the repeating one. `blocks` are the
    repeating (down, local, up), and `last` is (down, local) of `last_level`. The local blocks are stored
    without their diagonals.
    """

    _levels: LevelBlocks
    _blocks: tuple[Array, Array, Array]
    _last: tuple[Array, Array]

    def __init__(
        self,
        levels: LevelBlocks,
        blocks: tuple[Array, Array, Array],
        last: tuple[Array, Array],
        last_level: int | None,
        discrete: bool,
    ) -> None:
        self._set(_levels=levels, _blocks=blocks, _last=last, last_level=last_level, discrete=discrete)
        first = max(len(levels.local) - 1, 1)
        if first != last_level:
            self._set(repeats_from=first)

    def phases(self, k: int) -> int:
        listed = self._levels.local
        return len(listed[min(k, len(listed) - 1)])

    def repeating(self) -> Blocks:
        return Blocks(*self._blocks)

    def repeating_phases(self) -> int:
        return len(self._blocks[1])

    def rates(self, k: int) -> Blocks:
        if k == self.last_level:
            return Blocks(*self._last, None)
        down, local, up = self._levels
        if k >= len(local):
            return self.repeating()
        return Blocks(down[k - 1] if k > 0 else None, local[k], up[k] if k < len(up) else self._blocks[2])

    def solve(self, method: Method) -> ChainSolution:
        return ChainSolution(self.stationary(method), self)

    def stationary(self, method: Method = "cyclic") -> StationaryDistribution:
        blocks = RepeatingBlocks(*self._blocks)
        if self.last_level is None:
            return solve_infinite(self._levels, blocks, method, self.highest_level)
        refuse_method(method, "finite")
        extra_levels = self.last_level + 1 - len(self._levels.local)
        return LongChain(self._levels, blocks, extra_levels, self._last).solve(self.highest_level)

    def highest_level(self) -> float:
        """The highest level that is reachable from the states of positive stationary probability."""
        return self._highest_recurrent_level

    @cached_property
    def _highest_recurrent_level(self) -> float:
        blocks = RepeatingBlocks(*self._blocks)
        boundary = len(self._levels.local)
        last = math.inf if self.last_level is None else self.last_level
        # A path that climbs more levels than there are phases repeats a phase, and so can climb for ever.
        extra_levels = int(min(last + 1 - boundary, len(blocks.local) + 2))
        graph = LongChain(self._levels, blocks, extra_levels, self._last).listed(extra_levels).graph()
        solution = self.stationary()
        is_positive = np.concatenate([solution.level(k) > 0 for k in range(boundary + extra_levels)])
        if not is_positive.any():
            return last
        reached = np.flatnonzero(reachable(graph.edges, is_positive))
        highest = graph.level_of(reached[-1])
        return last if highest == boundary + extra_levels - 1 else highest


Boundary: TypeAlias = Sequence[tuple[ArrayLike | None, ArrayLike, ArrayLike]]
_KEYS = "down", "local", "up"


def from_blocks(
    repeating: tuple[ArrayLike, ArrayLike, ArrayLike],
    boundary: Boundary,
    last_level: int | None,
    last: tuple[ArrayLike, ArrayLike] | None,
) -> BlockRepresentation:
    """Validate the arguments of `QBD`, and build the chain that they describe."""
    levels_given = {"": dict(zip(_KEYS, repeating, strict=True))}
    for k, level in enumerate(boundary):
        levels_given[f" of level {k}"] = _named_blocks(level, f"boundary[{k}]", *_KEYS)
    top_given = {} if last is None else _named_blocks(last, "last", "down", "local")
    _align(levels_given | {" of the last level": top_given})
    blocks, discrete = as_repeating(**levels_given.pop(""))
    m = len(blocks.local)
    rows = _boundary_rows(list(levels_given.values()), m, discrete)

    top = blocks.down, blocks.local
    if last_level is not None:
        last_level = checks.as_count(last_level, "last_level", max(len(rows), 1))
        if last is not None:
            row = _checked_level(top_given, last_level, m, m, m, discrete)
            top = row["down"], row["local"]
    elif last is not None:
        raise InvalidModelError("`last` describes the top level, so it needs last_level")

    # One level follows the boundary, so that the top of `levels` has the repeating upward block.
    next_down, next_local = top if last_level == len(rows) else (blocks.down, blocks.local)
    rows.append({"down": next_down, "local": next_local})
    levels = LevelBlocks(
        down=[row["down"] for row in rows[1:]],
        local=[row["local"] for row in rows],
        up=[row["up"] for row in rows[:-1]],
    )
    if m <= MAX_STACKED_PHASES and all(len(block) == m for block in levels.local):
        levels = LevelBlocks(*(np.array(part).reshape(-1, m, m) for part in levels))
    return BlockRepresentation(levels, (blocks.down, blocks.local, blocks.up), top, last_level, discrete)


def _align(rows: dict[str, dict[str, Any]]) -> None:
    """Reorder labelled blocks, in place, so that they all list the phases in the same order."""
    entries = [(row, key, key + suffix) for suffix, row in rows.items() for key in row]
    blocks = aligned("phase", {name: row[key] for row, key, name in entries}, one_set=False)
    for (row, key, _), block in zip(entries, blocks, strict=True):
        row[key] = block


def _boundary_rows(rows: list[dict[str, Any]], m: int, discrete: bool) -> list[dict[str, Array]]:
    """The checked blocks of each boundary level, by name; the repeating levels have `m` phases."""
    sizes = [len(checks.as_matrix(row["local"], f"local of level {k}")) for k, row in enumerate(rows)]
    if sizes and sizes[-1] != m:
        raise InvalidModelError(
            f"the last boundary level has {sizes[-1]} phases but `down` leads into {m}; "
            f"add level {len(sizes)} to the boundary, with a down block of its own"
        )
    if rows and rows[0].pop("down") is not None:
        raise InvalidModelError("level 0 cannot move down: give None as the first block of boundary[0]")
    sizes.append(m)
    return [
        _checked_level(row, k, sizes[k - 1], sizes[k], sizes[k + 1], discrete) for k, row in enumerate(rows)
    ]


def _named_blocks(given: Any, name: str, *keys: str) -> dict[str, Any]:
    try:
        return dict(zip(keys, given, strict=True))
    except (TypeError, ValueError):
        raise InvalidModelError(f"{name} must be the {len(keys)} blocks ({', '.join(keys)})") from None


def _checked_level(
    row: dict[str, Any], k: int, below: int, own: int, above: int, discrete: bool
) -> dict[str, Array]:
    """The validated blocks of level k, without a diagonal.

    Levels k - 1, k and k + 1 have `below`, `own` and `above` phases.
    """
    widths = {"down": below, "local": own, "up": above}
    named = {}
    for key, given in row.items():
        named[f"{key}[{k}]"] = checks.as_matrix(given, f"{key} of level {k}", (own, widths[key]))
    checked = checked_row(named, f"local[{k}]", discrete, row.values())
    blocks = dict(zip(row, checked, strict=True))
    blocks["local"] = off_diagonal(blocks["local"])
    return blocks
