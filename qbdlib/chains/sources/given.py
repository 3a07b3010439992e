"""Checking the blocks that a user gives to `QBD`, and putting them in order."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import aligned
from qbdlib.chains.elimination import STACKED_PHASES, Levels
from qbdlib.chains.markov import off_diagonal
from qbdlib.chains.reduction import as_repeating
from qbdlib.chains.rows import checked_row
from qbdlib.chains.sources.patterned import Patterned
from qbdlib.errors import InvalidModelError

Boundary: TypeAlias = Sequence[tuple[ArrayLike | None, ArrayLike, ArrayLike]]
_KEYS = "down", "local", "up"


def from_blocks(
    repeating: tuple[ArrayLike, ArrayLike, ArrayLike],
    boundary: Boundary,
    last_level: int | None,
    last: tuple[ArrayLike, ArrayLike] | None,
) -> Patterned:
    levels_given = {"": dict(zip(_KEYS, repeating, strict=True))}
    levels_given |= {f" of level {k}": _row(row, f"boundary[{k}]", *_KEYS) for k, row in enumerate(boundary)}
    top_given = {} if last is None else _row(last, "last", "down", "local")
    _align(levels_given | {" of the last level": top_given})
    blocks, discrete = as_repeating(**levels_given.pop(""))
    m = len(blocks.local)
    rows = _boundary_rows(list(levels_given.values()), m, discrete)

    top = blocks.down, blocks.local
    if last_level is not None:
        last_level = checks.as_count(last_level, "last_level", max(len(rows), 1))
        if last is not None:
            row = _check(top_given, last_level, m, m, m, discrete)
            top = row["down"], row["local"]
    elif last is not None:
        raise InvalidModelError("`last` describes the top level, so it needs last_level")

    # One level follows the boundary, so that the top of `levels` goes up by the repeating block.
    next_down, next_local = top if last_level == len(rows) else (blocks.down, blocks.local)
    rows.append({"down": next_down, "local": next_local})
    levels = Levels(
        down=[row["down"] for row in rows[1:]],
        local=[row["local"] for row in rows],
        up=[row["up"] for row in rows[:-1]],
    )
    if m <= STACKED_PHASES and all(len(block) == m for block in levels.local):
        levels = Levels(*(np.array(part).reshape(-1, m, m) for part in levels))
    return Patterned(levels, (blocks.down, blocks.local, blocks.up), top, last_level, discrete)


def _align(rows: dict[str, dict[str, Any]]) -> None:
    """Put blocks with labels into one order of the phases, in place."""
    places = [(row, key, key + suffix) for suffix, row in rows.items() for key in row]
    blocks = aligned("phase", {name: row[key] for row, key, name in places}, one_set=False)
    for (row, key, _), block in zip(places, blocks, strict=True):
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
    return [_check(row, k, sizes[k - 1], sizes[k], sizes[k + 1], discrete) for k, row in enumerate(rows)]


def _row(given: Any, name: str, *keys: str) -> dict[str, Any]:
    try:
        return dict(zip(keys, given, strict=True))
    except (TypeError, ValueError):
        raise InvalidModelError(f"{name} must be the {len(keys)} blocks ({', '.join(keys)})") from None


def _check(row: dict[str, Any], k: int, below: int, own: int, above: int, discrete: bool) -> dict[str, Array]:
    """The blocks of level k, without a diagonal; it and its neighbours have the given numbers of phases."""
    widths = {"down": below, "local": own, "up": above}
    named = {}
    for key, given in row.items():
        named[f"{key}[{k}]"] = checks.as_matrix(given, f"{key} of level {k}", (own, widths[key]))
    checked = checked_row(named, f"local[{k}]", discrete, row.values())
    blocks = dict(zip(row, checked, strict=True))
    blocks["local"] = off_diagonal(blocks["local"])
    return blocks
