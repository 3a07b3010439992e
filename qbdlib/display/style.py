"""The common figure style: a colour-blind-safe palette, with dashes and markers for greyscale print."""

import hashlib
import io
import re
import threading
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib import figure as mpl_figure

from qbdlib._progress import watched

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00"]  # Okabe and Ito
PAGE_WIDTH = 7.2  # inches
_MAX_MARKERS = 40
_LINE_STYLES = cycler(color=COLOURS, linestyle=["-", "--", "-.", ":", "-", "--"], marker=list("os^vDx"))
_SETTINGS_LOCK = threading.Lock()  # Matplotlib's settings are common to all threads
# Group 1 is a coordinate; scale factors and comments are matched only to be skipped.
_COORDINATE = re.compile(r"(?:scale|matrix)\([^)]*\)|<!--.*?-->|(-?\d+\.\d{3,})")


class Figure(mpl_figure.Figure):
    """A Matplotlib figure that shows itself in a notebook, whether or not pyplot has been set up."""

    def _repr_svg_(self) -> str:
        return to_svg(self)


@watched("drawing")
def new_figure(rows: int = 1, cols: int = 1, height: float = 3.2) -> tuple[Figure, Any]:
    """A figure of the page's width and this height in inches, and its axes, as from `plt.subplots`.

    Examples
    --------
    >>> from qbdlib.display import new_figure
    >>> figure, (left, right) = new_figure(1, 2)
    >>> _ = left.plot([0, 1, 2], [1, 0.5, 0.25])
    """
    figure = Figure(figsize=(PAGE_WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, cols)
    for ax in np.ravel(axes):
        ax.set_prop_cycle(_LINE_STYLES + cycler(markersize=[4] * 6, markerfacecolor=["none"] * 6))
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
    return figure, axes


@watched("drawing")
def draw_lines(ax: Any, frame: Any, ylabel: str, log: bool = False, **style: Any) -> None:
    """One line for each column of a DataFrame, against its named index, on the axes `ax`.

    Examples
    --------
    >>> import pandas as pd
    >>> from qbdlib.display import draw_lines, new_figure
    >>> figure, ax = new_figure()
    >>> draw_lines(ax, pd.DataFrame({"M/M/1": [1, 4, 9]}, index=[0.5, 0.8, 0.9]), "mean in system")
    >>> ax.get_ylabel()
    'mean in system'
    """
    if len(frame) > _MAX_MARKERS:
        style = {"marker": ""} | style
    for name, column in frame.items():
        ax.plot(frame.index, column, label=str(name), **style)
    ax.set(xlabel=frame.index.name, ylabel=ylabel, yscale="log" if log else "linear")
    if frame.index.dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True)
    if frame.shape[1] > 1:
        ax.legend(frameon=False, fontsize="small")


@watched("drawing")
def lines(frame: Any, ylabel: str, log: bool = False, **style: Any) -> Figure:
    """A new figure with `draw_lines`; `log` makes its vertical axis logarithmic.

    Examples
    --------
    >>> import pandas as pd
    >>> from qbdlib.display import lines
    >>> frame = pd.DataFrame({"M/M/1": [1, 4, 9], "M/D/1": [0.75, 2.4, 4.95]}, index=[0.5, 0.8, 0.9])
    >>> figure = lines(frame.rename_axis("load"), "mean in system")
    >>> len(figure.axes[0].lines)
    2
    """
    figure, ax = new_figure()
    draw_lines(ax, frame, ylabel, log, **style)
    return figure


def _round_coordinate(match: re.Match[str]) -> str:
    """Round to 0.01 points. Matplotlib writes six decimals, and the last depends on the processor."""
    return match[0] if match[1] is None else f"{round(float(match[1]), 2) + 0.0:.10g}"


@watched("drawing")
def to_svg(figure: mpl_figure.Figure) -> str:
    """The figure as SVG, with the same bytes on every run.

    Examples
    --------
    >>> from qbdlib.display import new_figure, to_svg
    >>> to_svg(new_figure()[0]) == to_svg(new_figure()[0])
    True
    """
    text = io.StringIO()
    with _SETTINGS_LOCK, mpl.rc_context({"svg.hashsalt": "qbdlib"}):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    svg = _COORDINATE.sub(_round_coordinate, text.getvalue())
    # Matplotlib names clip paths and markers by a hash of unrounded coordinates, which rounding changes.
    hashed = re.compile(r'(?<=[#"])[pm][0-9a-f]{10}(?=[")])')
    prefix = hashlib.sha256(hashed.sub("", svg).encode()).hexdigest()[:8]
    names = list(dict.fromkeys(hashed.findall(svg)))
    return hashed.sub(lambda match: f"i{prefix}-{names.index(match[0])}", svg)
