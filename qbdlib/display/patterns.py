"""Sparsity patterns (spy plots), for a chain that is too large to draw state by state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from qbdlib.display.cards import format_number
from qbdlib.display.style import Figure, new_figure

_MAX_PIXELS = 120  # across a block; in a larger one, a pixel stands for several entries
# The smallest side drawn, as a fraction of the largest block's side.
_MIN_RELATIVE_SIDE = 0.2


def _pixels(block: Any, colour: str) -> Any:
    """An image with a dot wherever the block has a nonzero entry."""
    rows, columns = block.nonzero()
    height, width = np.minimum(block.shape, _MAX_PIXELS)
    image = np.zeros((height, width, 4))
    pixel_rows = rows.astype(np.int64) * height // block.shape[0]
    pixel_columns = columns.astype(np.int64) * width // block.shape[1]
    image[pixel_rows, pixel_columns] = to_rgba(colour)
    return image


def _draw_block(ax: Any, block: Any, colour: str, corners: tuple[float, float, float, float]) -> None:
    """Draw a block within (left, right, bottom, top). If it is None, as it was not built, only shade it."""
    left, right, bottom, top = corners
    ax.add_patch(Rectangle((left, top), right - left, bottom - top, color=colour, alpha=0.12, linewidth=0))
    if block is not None:
        ax.imshow(_pixels(block, colour), extent=corners, interpolation="none", zorder=2)


def draw_matrices(matrices: Mapping[str, tuple[Any, str]], title: str) -> Figure:
    """The sparsity patterns of square matrices, side by side. Each name maps to a matrix and a colour."""
    figure, axes = new_figure(1, len(matrices), height=3.6)
    for ax, (name, (matrix, colour)) in zip(np.ravel(axes), matrices.items(), strict=True):
        edge = matrix.shape[0] - 0.5
        _draw_block(ax, matrix, colour, (-0.5, edge, edge, -0.5))
        ax.set(xlim=(-0.5, edge), ylim=(edge, -0.5), xlabel="to phase", ylabel="from phase", title=name)
        ax.locator_params(integer=True, nbins=4)
        ax.spines[:].set_visible(True)
        ax.grid(False)
    figure.suptitle(title, size="medium")
    return figure


def draw_blocks(
    sizes: Sequence[int], names: Sequence[str], blocks: Mapping[tuple[int, int], tuple[Any, str]], title: str
) -> Figure:
    """The sparsity pattern of a block matrix. `blocks` maps (i, j) to a block and its colour."""
    sides = np.maximum([size / max(*sizes, 1) for size in sizes], _MIN_RELATIVE_SIDE)
    edges = np.append(0, np.cumsum(sides))
    figure, ax = new_figure(height=5.2)
    for (i, j), (block, colour) in blocks.items():
        _draw_block(ax, block, colour, (edges[j], edges[j + 1], edges[i + 1], edges[i]))
    ax.vlines(edges, 0, edges[-1], color="0.3", linewidth=0.6, zorder=3, clip_on=False)
    ax.hlines(edges, 0, edges[-1], color="0.3", linewidth=0.6, zorder=3, clip_on=False)
    middles = edges[:-1] + sides / 2
    ax.set(xlim=(0, edges[-1]), ylim=(edges[-1], 0), aspect="equal")
    row_labels = [f"{name}: {format_number(size)}" for name, size in zip(names, sizes, strict=True)]
    ax.set_yticks(middles, row_labels)
    ax.set_xticks(middles, names)
    ax.set(xlabel="to level", ylabel="from level: its number of phases")
    ax.tick_params(length=0, labelsize="small")
    ax.spines[:].set_visible(False)
    ax.grid(False)
    ax.set_title(title, size="medium")
    return figure
