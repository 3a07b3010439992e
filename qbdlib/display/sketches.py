"""Diagrams whose nodes are placed by hand."""

import numpy as np
from matplotlib.figure import Figure

from qbdlib._progress import watched
from qbdlib.display.style import COLOURS, new_figure


@watched("drawing")
def diagram(
    nodes: dict[str, tuple[float, float]], edges: list[tuple[str, str, str, float]], height: float = 2.8
) -> Figure:
    """Named nodes at (x, y), and arrows (from, to, label, bend). Text after # in a name is not shown.

    Examples
    --------
    >>> from qbdlib.display import diagram
    >>> arrows = [("up", "down", "fails", 0.3), ("down", "up", "is repaired", 0.3)]
    >>> figure = diagram({"up": (0, 0), "down": (2, 0)}, arrows)
    """
    figure, ax = new_figure(height=height)
    ax.set(aspect="equal")
    ax.axis("off")
    box = {"boxstyle": "round,pad=0.45", "facecolor": "#E6F1F8", "edgecolor": COLOURS[0]}
    texts = {}
    for name, (x, y) in nodes.items():
        shown = name.split("#")[0]
        texts[name] = ax.text(x, y, shown, ha="center", va="center", bbox=box if shown.strip("…") else None)
    points = list(nodes.values())
    for start, end, label, bend in edges:
        (x0, y0), (x1, y1) = nodes[start], nodes[end]
        arrow = {"arrowstyle": "-|>", "color": "0.25", "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": texts[start].get_bbox_patch(), "patchB": texts[end].get_bbox_patch()}
        ax.annotate("", (x1, y1), (x0, y0), arrowprops=arrow | ends | {"shrinkA": 4, "shrinkB": 4})
        points.append(((x0 + x1 + bend * (y1 - y0)) / 2, (y0 + y1 - bend * (x1 - x0)) / 2))
        plate = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(*points[-1], label, ha="center", va="center", fontsize="small", bbox=plate if label else None)
    low, high = np.min(points, axis=0) - 0.35, np.max(points, axis=0) + 0.35
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return figure
