"""Validation of the blocks that a user gives for one block row of a generator or a transition matrix."""

from typing import Any

import numpy as np

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import aligned, by_number
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.gth import off_diagonal


def listed_blocks(blocks: Any, names: str, too_few: str) -> dict[str, Any]:
    """A sequence of two or more blocks over the same phases, as a dict from name to block.

    `names` is a format string that turns a block's index into its name, and `too_few` is the error message
    for fewer than two blocks. A dict or a Series is read by its labels, and any block that it omits is zero.
    """
    if isinstance(blocks, str) or not hasattr(blocks, "__len__") or len(blocks) < 2:
        raise InvalidModelError(f"{too_few}; got {blocks!r:.60}")
    numbered = by_number(blocks, "blocks", "the number of its block", 0) or dict(enumerate(blocks))
    given = {names.format(k): numbered[k] for k in sorted(numbered)}
    given = dict(zip(given, aligned("phase", given), strict=True))
    if (count := max(numbered) + 1) == len(given):
        return given
    name, first = next(iter(given.items()))
    zeros = np.zeros_like(checks.as_matrix(first, name))
    checks.require_memory(count * (200 + 4 * zeros.nbytes), f"a list of {count:,} blocks", "use fewer")
    return {names.format(k): given.get(names.format(k), zeros) for k in range(count)}


def _rounding_allowance(blocks: dict[str, Array], given: Any) -> Array:
    """For each row, the largest negative entry, in magnitude, that rounding can explain."""
    sizes = sum(np.abs(block).sum(axis=1) for block in blocks.values())
    return np.asarray(checks.entry_tolerance(*given) * sizes)


def in_discrete_time(blocks: dict[str, Array], local: str, given: Any) -> bool:
    """Whether the blocks are probabilities: the diagonal of block `local` is non-negative up to rounding."""
    return bool((blocks[local].diagonal() >= -_rounding_allowance(blocks, given)).all())


def checked_row(blocks: dict[str, Array], local: str, discrete: bool, given: Any) -> list[Array]:
    """The blocks of one block row, after checking their signs and row sums.

    The results are non-negative, because in continuous time the diagonal of the block named `local` is set to
    zero. `given` holds the blocks as the user gave them, and their precision sets the tolerances.
    """
    checked = []
    for name, block in blocks.items():
        entries = off_diagonal(block) if name == local and not discrete else block
        if entries.min() < 0:
            entries = checks.nonnegative(entries, name, _rounding_allowance(blocks, given)[:, None])
        checked.append(entries)
    sums = np.asarray(sum(block.sum(axis=1) for block in blocks.values()))
    scale = 1.0 if discrete else np.abs(blocks[local].diagonal())
    checks.require_row_sums(sums, int(discrete), checks.row_sum_tolerance(*given) * scale, " + ".join(blocks))
    return checked
