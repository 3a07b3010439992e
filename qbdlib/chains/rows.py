"""Checking the blocks that a user gives for one row of a generator or a transition matrix."""

from typing import Any

import numpy as np

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib.chains.markov import off_diagonal


def _allowance(blocks: dict[str, Array], given: Any) -> Array:
    """For each row, how far below 0 rounding may have put an entry."""
    sizes = sum(np.abs(block).sum(axis=1) for block in blocks.values())
    return np.asarray(checks.rounding(*given) * sizes)


def in_discrete_time(blocks: dict[str, Array], local: str, given: Any) -> bool:
    """Whether no entry on the diagonal of the block named `local` is negative, beyond rounding."""
    return bool((blocks[local].diagonal() >= -_allowance(blocks, given)).all())


def checked_row(blocks: dict[str, Array], local: str, discrete: bool, given: Any) -> list[Array]:
    """The blocks, free of negative entries: in continuous time, the one named `local` loses its diagonal.

    `given` holds the blocks as the user gave them, whose precision sets the tolerances.
    """
    checked = []
    for name, block in blocks.items():
        entries = off_diagonal(block) if name == local and not discrete else block
        if entries.min() < 0:
            entries = checks.nonnegative(entries, name, _allowance(blocks, given)[:, None])
        checked.append(entries)
    sums = np.asarray(sum(block.sum(axis=1) for block in blocks.values()))
    scale = 1.0 if discrete else np.abs(blocks[local].diagonal())
    checks.require_row_sums(sums, int(discrete), checks.slack(*given) * scale, " + ".join(blocks))
    return checked
