"""Matrices as TeX, with rules between their blocks, and with dots for the middle of a large one."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from qbdlib._checks import Array, as_count, as_floats
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError

PrintedIndices: TypeAlias = list[int | None]
"""The rows or columns of one block that are printed; None stands for those that are left out."""

MAX_PRINTED_SIZE = 14  # rows or columns, which fit across a page
_MIN_PRINTED_BLOCK_SIZE = 3


def format_significant(value: float, digits: int) -> str:
    """Format to `digits` significant digits, or to more if a load or a probability would wrongly read as 1.

    The value is first rounded to 13 digits, so that floating-point error cannot decide a tie.
    """
    clean = float(f"{value:.13g}") + 0.0
    while f"{clean:.{digits}g}" == "1" and clean != 1:
        digits += 1
    return f"{clean:.{digits}g}"


def number_tex(value: float, digits: int) -> str:
    mantissa, _, exponent = format_significant(value, digits).partition("e")
    if not exponent:
        return mantissa.replace("inf", r"\infty").replace("nan", r"\mathrm{NaN}")
    power = f"10^{{{int(exponent)}}}"
    if mantissa.removeprefix("-") == "1":
        return mantissa.removesuffix("1") + power
    return rf"{mantissa}{{\cdot}}{power}"


def _abridged(count: int, limit: int) -> PrintedIndices:
    """The indices below `count`. If they exceed `limit` in number, the first few, None, and the last."""
    return [*range(count)] if count <= limit else [*range(limit - 2), None, count - 1]


def _layout(sizes: Sequence[int], limit: int) -> list[PrintedIndices]:
    """The printed indices of each block, chosen so that there are at most `limit` in all."""
    starts = np.cumsum([0, *sizes]).tolist()
    per_block = limit
    while per_block > _MIN_PRINTED_BLOCK_SIZE and np.minimum(sizes, per_block).sum() > limit:
        per_block -= 1
    max_blocks = len(sizes)
    if np.minimum(sizes, per_block).sum() > limit:
        max_blocks = max(limit // min(max(sizes), per_block), _MIN_PRINTED_BLOCK_SIZE)
    layout: list[PrintedIndices] = []
    for block in _abridged(len(sizes), max_blocks):
        if block is None:
            layout.append([None])
        elif sizes[block]:
            layout.append([i if i is None else starts[block] + i for i in _abridged(sizes[block], per_block)])
    return layout


def _entries(matrix: Any, rows: PrintedIndices, columns: PrintedIndices) -> Array:
    """The printed entries. No others are read, so a large sparse matrix is never made dense."""
    part = matrix[[i or 0 for i in rows]][:, [j or 0 for j in columns]]
    return np.asarray(part.toarray() if hasattr(part, "toarray") else part)


def _is_zero(matrix: Any, rows: PrintedIndices, columns: PrintedIndices) -> bool:
    """Whether the whole block is zero, including the entries that are not printed."""
    top, bottom, left, right = rows[0], rows[-1], columns[0], columns[-1]
    if top is None or bottom is None or left is None or right is None:
        return False
    return not (matrix[top : bottom + 1, left : right + 1] != 0).sum()


def _block(matrix: Any, rows: PrintedIndices, columns: PrintedIndices, digits: int) -> list[list[str]]:
    values = _entries(matrix, rows, columns)
    dots = {(True, True): r"\ddots", (True, False): r"\vdots", (False, True): r"\cdots"}
    cells = []
    for row, i in zip(values.tolist(), rows, strict=True):
        pairs = zip(row, columns, strict=True)
        cells.append([dots.get((i is None, j is None)) or number_tex(value, digits) for value, j in pairs])
    return cells


def matrix_tex(
    matrix: Any,
    row_sizes: Sequence[int] | None = None,
    column_sizes: Sequence[int] | None = None,
    digits: int = 4,
    most: int = MAX_PRINTED_SIZE,
    goes_on: bool = False,
) -> str:
    """A dense or sparse matrix as TeX. A zero block is blank; `goes_on` adds a row and a column of dots."""
    row_blocks = _layout(row_sizes or [matrix.shape[0]], most)
    column_blocks = _layout(column_sizes or [matrix.shape[1]], most)
    has_blocks = len(row_blocks) > 1 and len(column_blocks) > 1
    groups = ["r" * len(columns) for columns in column_blocks] + ["r"] * goes_on
    bands = []
    for rows in row_blocks:
        lines: list[list[str]] = [[] for _ in rows]
        for columns in column_blocks:
            is_blank = has_blocks and _is_zero(matrix, rows, columns)
            for line, cells in zip(lines, _block(matrix, rows, columns, digits), strict=True):
                line += [""] * len(cells) if is_blank else cells
        if goes_on:
            for line in lines:
                line.append(r"\ddots" if rows is row_blocks[-1] and line is lines[-1] else "")
        bands.append(r" \\ ".join(" & ".join(line) for line in lines))
    if goes_on:
        width = sum(map(len, groups))
        bands.append(" & ".join([""] * (width - 2) + [r"\ddots"] * 2))
    body = r" \\ \hline ".join(bands)
    return rf"\left(\begin{{array}}{{{'|'.join(groups)}}} {body} \end{{array}}\right)"


class Formula:
    """Mathematics that a notebook's cell typesets. `tex` is its source, to be used in a larger formula."""

    def __init__(self, tex: str, plain: str) -> None:
        self.tex = tex
        self._plain = plain

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.tex}$"

    def __repr__(self) -> str:
        return self._plain


def _sizes(blocks: int | Sequence[int] | None, total: int, what: str) -> list[int] | None:
    if blocks is None:
        return None
    if np.ndim(blocks) == 0:
        size = as_count(blocks, "the size of a block")
        sizes = [size] * (total // size)
    else:
        sizes = [as_count(size, "the size of a block", 0) for size in np.ravel(blocks).tolist()]
    if sum(sizes) != total:
        raise InvalidModelError(
            f"the matrix has {total:,} {what}, but blocks of {blocks!r:.60} do not fill them"
        )
    return sizes


@watched("typesetting")
def matrix(
    values: Any,
    name: str | None = None,
    blocks: int | Sequence[int] | None = None,
    column_blocks: int | Sequence[int] | None = None,
    digits: int = 4,
) -> Formula:
    r"""A matrix or a row vector, typeset when it ends a cell. A large one is abridged.

    Parameters
    ----------
    values : array_like or sparse array
    name : str, optional
        TeX for the left side of an equation, such as "R" or r"\pi_0".
    blocks : int or sequence of int, optional
        The size of every block, or of each in turn. Rules are drawn between them.
    column_blocks : int or sequence of int, optional
        The widths of the blocks, if they differ from the heights.
    digits : int
        Significant digits.

    Examples
    --------
    >>> from qbdlib.display import matrix
    >>> print(matrix([[-1, 1], [2, -2]], "Q", blocks=1).tex)
    Q = \left(\begin{array}{r|r} -1 & 1 \\ \hline 2 & -2 \end{array}\right)
    """
    array = values.tocsr() if hasattr(values, "tocsr") else np.atleast_2d(as_floats(values, "values"))
    if array.ndim != 2 or 0 in array.shape:
        raise InvalidModelError(f"values must be a non-empty vector or matrix; its shape is {array.shape}")
    height, width = array.shape
    row_sizes = _sizes(None if height == 1 else blocks, height, "rows")
    if column_blocks is None and width > 1:
        column_blocks = blocks
    column_sizes = _sizes(column_blocks, width, "columns")
    tex = matrix_tex(array, row_sizes, column_sizes, as_count(digits, "digits"))
    plain = f"<{height:,} by {width:,} matrix>"
    return Formula(tex if name is None else f"{name} = {tex}", plain)
