"""A user's own quasi-birth-and-death process."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._immutable import Immutable
from qbdlib._progress import watched
from qbdlib.chains.classes import reachable
from qbdlib.chains.elimination import STACKED_PHASES, Levels
from qbdlib.chains.infinite import solve_infinite
from qbdlib.chains.long import LongChain
from qbdlib.chains.markov import off_diagonal
from qbdlib.chains.reduction import Method, Repeating, as_repeating
from qbdlib.chains.rows import checked_row
from qbdlib.chains.stationary import Stationary
from qbdlib.errors import InvalidModelError


class QBD(Immutable):
    """A Markov chain on levels 0, 1, ... that moves at most one level at a time.

    Parameters
    ----------
    down, local, up : (m, m) array_like
        The blocks of every repeating level, from a generator or a transition matrix.
    boundary : sequence of (down, local, up), optional
        The blocks of levels 0, 1, ... before the repeating ones; level 0 has None for `down`. These
        levels may have any number of phases, but the last has m. By default level 0 repeats too,
        except that it does not move down.
    last_level : int, optional
        The top level of a finite chain. It comes after the boundary.
    last : (down, local), optional
        The blocks of the top level, of m phases. By default it repeats, except that it does not move up.
    """

    last_level: int | None
    discrete: bool
    _levels: Levels
    _blocks: tuple[Array, Array, Array]
    _last: tuple[Array, Array]

    @watched("checking the blocks")
    def __init__(
        self,
        down: ArrayLike,
        local: ArrayLike,
        up: ArrayLike,
        boundary: Sequence[tuple[ArrayLike | None, ArrayLike, ArrayLike]] = (),
        last_level: int | None = None,
        last: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        blocks, discrete = as_repeating(down, local, up)
        m = len(blocks.local)
        rows = [_row(row, f"boundary[{k}]", "down", "local", "up") for k, row in enumerate(boundary)]
        sizes = [len(checks.as_matrix(row["local"], f"local of level {k}")) for k, row in enumerate(rows)]
        if sizes and sizes[-1] != m:
            raise InvalidModelError(
                f"the last boundary level has {sizes[-1]} phases but `down` leads into {m}; "
                f"add level {len(sizes)} to the boundary, with a down block of its own"
            )
        if rows and rows[0].pop("down") is not None:
            raise InvalidModelError("level 0 cannot move down: give None as the first block of boundary[0]")
        sizes.append(m)
        checked = [
            _check(row, k, sizes[k - 1], sizes[k], sizes[k + 1], discrete) for k, row in enumerate(rows)
        ]
        downs, locals_, ups = ([row[key] for row in checked if key in row] for key in ("down", "local", "up"))
        levels = Levels(downs, locals_, ups[:-1]) if rows else Levels([], [blocks.local], [])
        top = blocks.down, blocks.local
        if last_level is not None:
            last_level = checks.as_count(last_level, "last_level", len(levels.local))
            if last is not None:
                row = _check(_row(last, "last", "down", "local"), last_level, m, m, m, discrete)
                top = row["down"], row["local"]
        elif last is not None:
            raise InvalidModelError("`last` describes the top level, so it needs last_level")
        if rows:  # one more level, so that the top of `levels` goes up by the repeating block
            ends_here = last_level == len(rows)
            lower, middle = top if ends_here else (blocks.down, blocks.local)
            levels = levels.extended([lower], [middle], ups[-1:])
        if set(sizes) == {m} and m <= STACKED_PHASES:
            levels = Levels(*(np.array(part).reshape(-1, m, m) for part in levels))
        self._set(last_level=last_level, discrete=discrete, _levels=levels, _last=top)
        self._set(_blocks=(blocks.down, blocks.local, blocks.up))

    @watched("solving the chain")
    def solve(self, method: Method = "cyclic") -> Stationary:
        """The stationary distribution; `method` is how an infinite chain finds R, as in `rate_matrix`.

        The chain must have one closed class. Any other state is transient, and has probability 0.
        """
        blocks = Repeating(*self._blocks)
        if self.last_level is None:
            return solve_infinite(self._levels, blocks, method, self._highest_level)
        if method != "cyclic":
            raise InvalidModelError(f"a finite chain needs no R, so it takes no method; got {method!r}")
        more = self.last_level + 1 - len(self._levels.local)
        return LongChain(self._levels, blocks, more, self._last).solve(self._highest_level)

    def _highest_level(self) -> float:
        return self._top_of_class

    @cached_property
    def _top_of_class(self) -> float:
        """The highest level to which the pattern of the moves leads, from states with any probability."""
        blocks, boundary = Repeating(*self._blocks), len(self._levels.local)
        last = math.inf if self.last_level is None else self.last_level
        # A path that climbs more levels than there are phases repeats a phase, and so can climb for ever.
        more = int(min(last + 1 - boundary, len(blocks.local) + 2))
        graph = LongChain(self._levels, blocks, more, self._last).listed(more).graph()
        solution = self.solve()
        likely = np.concatenate([solution.level(k) > 0 for k in range(boundary + more)])
        if not likely.any():
            return last
        highest = graph.level_of(np.flatnonzero(reachable(graph.edges, likely))[-1])
        return last if highest == boundary + more - 1 else highest

    def __repr__(self) -> str:
        top = "..." if self.last_level is None else f"..., {self.last_level}"
        time = "discrete" if self.discrete else "continuous"
        return f"QBD(levels 0, 1, {top}; {len(self._last[1])} repeating phases; {time} time)"


def _row(given: Any, name: str, *keys: str) -> dict[str, Any]:
    try:
        return dict(zip(keys, given, strict=True))
    except (TypeError, ValueError):
        raise InvalidModelError(f"{name} must be the {len(keys)} blocks ({', '.join(keys)})") from None


def _check(row: dict[str, Any], k: int, below: int, own: int, above: int, discrete: bool) -> dict[str, Array]:
    widths = {"down": below, "local": own, "up": above}
    blocks = {key: checks.as_matrix(x, f"{key} of level {k}", (own, widths[key])) for key, x in row.items()}
    named = {f"{key}[{k}]": block for key, block in blocks.items()}
    blocks = dict(zip(blocks, checked_row(named, f"local[{k}]", discrete, row.values()), strict=True))
    return blocks | {"local": off_diagonal(blocks["local"])}
