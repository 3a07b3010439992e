"""Drawing of transition diagrams whose node positions are given.

`draw_graph` routes the arrows greedily, and measures all lengths in inches. Each arrow in turn takes the
smallest bend that avoids the nodes and does not run along an earlier arrow. Each label then takes the least
obstructed position on its arrow. If an arrow or a label cannot be placed, the graph is not drawn, and the
caller shows something simpler. In `diagram`, the caller also chooses the bends.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.bezier import split_de_casteljau
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.display.style import COLOURS, PAGE_WIDTH, Figure, new_figure

MAX_WIDTH = 10.5  # scaled down to a page, its labels are still above 5 points
NODE_HEIGHT = 0.32
_NODE_FONT_SIZE = 9.5
_LABEL_FONT_SIZE = 8.5
_LABEL_HEIGHT = 0.14
_LINE_HEIGHT = 0.24  # of the title and the legend
_MARGIN = 0.12
_CLEARANCE = 0.06
_BENDS = (0.0, 0.14, 0.28, 0.42, 0.56, 0.75, 1.0)  # how far an arrow's middle lies from the straight line
_LABEL_POSITIONS = (0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18)  # as fractions of the arrow
_CURVE_PARAMETERS = np.linspace(0, 1, 101)
_LOOP_REACH = 0.62
_LOOP_OPENING = 0.55  # radians on each side

PENS: dict[str, dict[str, Any]] = {
    "plain": {"color": "0.25", "linestyle": "-"},
    "up": {"color": COLOURS[0], "linestyle": "-"},
    "down": {"color": COLOURS[1], "linestyle": "-"},
    "event": {"color": COLOURS[1], "linestyle": (0, (3.5, 1.5))},
    "start": {"color": COLOURS[0], "linestyle": (0, (1, 1.3))},
}
_FILLS = {"state": ("#E6F1F8", COLOURS[0]), "end": ("0.92", "0.25")}


class Node(NamedTuple):
    """A labelled node at (x, y). A "bare" node has no outline."""

    label: str
    x: float
    y: float
    look: Literal["state", "end", "bare"] = "state"


class Arrow(NamedTuple):
    """An arrow between the nodes with these indices, drawn with one of `PENS`."""

    source: int
    target: int
    label: str
    pen: str


def text_width(text: str, points: float = _LABEL_FONT_SIZE) -> float:
    width, _, _ = text_to_path.get_text_width_height_descent(text, FontProperties(size=points), ismath=False)
    return round(float(width) / 72, 2)


def node_width(label: str) -> float:
    return max(text_width(label, _NODE_FONT_SIZE) + 0.2, NODE_HEIGHT)


def _bezier_points(controls: Array) -> Array:
    """Points along the cubic Bézier curve with these four control points."""
    t = _CURVE_PARAMETERS[:, None]
    a, b, c, d = controls
    points = (1 - t) ** 3 * a + 3 * (1 - t) ** 2 * t * b + 3 * (1 - t) * t**2 * c + t**3 * d
    return np.asarray(points.round(9))  # so that the layout does not depend on the processor's rounding


def _inside(points: Array, boxes: Array, margin: Any) -> Any:
    """Entry (i, j) says whether point i is within `margin` of box j: (x, y, half width, half height)."""
    return (np.abs(points[:, None] - boxes[:, :2]) < boxes[:, 2:] + margin).all(axis=2)


def _within_outline(points: Array, box: Array) -> Any:
    """Whether each point is inside the outline of a node, whose ends are semicircles."""
    x, y, half_width, radius = box
    across = np.maximum(np.abs(points[:, 0] - x) - (half_width - radius), 0)
    return np.hypot(across, points[:, 1] - y) < radius + 0.01


def _between_outlines(controls: Array, source: Array, target: Array) -> Array:
    """The part of a curve from centre to centre that lies outside both nodes."""
    points = _bezier_points(controls)
    outside = _CURVE_PARAMETERS[~_within_outline(points, source) & ~_within_outline(points, target)]
    first, last = outside[0], outside[-1]
    before_last, _ = split_de_casteljau(controls, last)
    _, part = split_de_casteljau(np.array(before_last), first / last)
    return np.array(part)


def _arcs(start: Array, end: Array, has_partner: bool) -> list[tuple[float, Array]]:
    """The candidate curves for an arrow, each with a cost. Two opposite arrows each prefer their left."""
    chord = end - start
    left = np.array([-chord[1], chord[0]]) / np.hypot(*chord)
    options = []
    for bend in _BENDS[1:] if has_partner else _BENDS:
        for side, surcharge in (1, 0.0), (-1, 0.3 if has_partner else 0.01):
            push = side * left * bend * 4 / 3  # a cubic's middle moves by 3/4 of its control points
            controls = np.array([start, start + chord / 3 + push, end - chord / 3 + push, end])
            options.append((bend + surcharge, controls))
    return options


def _loops(box: Array, centre: Array) -> list[tuple[float, Array]]:
    """The candidate curves and costs for a self-loop, which prefers to point away from the graph's centre."""
    position = box[:2]
    away = position - centre + [0, 0.01]
    outwards = np.arctan2(away[1], away[0])
    options = []
    for turn in np.pi / 4 * np.array([0, 1, -1, 2, -2, 3, -3, 4]):
        angles = outwards + turn + np.array([_LOOP_OPENING, -_LOOP_OPENING])
        reach = np.column_stack([np.cos(angles), np.sin(angles)]) * (_LOOP_REACH + box[2:])
        options.append((0.1 * abs(turn), np.array([position, *(position + reach), position])))
    return options


def _route_arrows(boxes: Array, arrows: Sequence[Arrow]) -> list[Array] | None:
    """The control points of each arrow; None if one cannot avoid the other nodes."""
    pairs = {(arrow.source, arrow.target) for arrow in arrows}
    lengths = [np.hypot(*(boxes[a.source, :2] - boxes[a.target, :2])) or np.inf for a in arrows]
    curves: dict[int, Array] = {}
    drawn = np.full((1, 2), np.inf)
    for index in np.argsort(np.round(lengths, 6), kind="stable").tolist():
        source, target = arrows[index][:2]
        others = np.delete(boxes, [source, target], axis=0)
        if source == target:
            options = _loops(boxes[source], boxes[:, :2].mean(axis=0))
        else:
            options = _arcs(boxes[source, :2], boxes[target, :2], (target, source) in pairs)
        best_cost = np.inf
        for cost, controls in options:
            if cost >= best_cost:
                continue
            curve = _between_outlines(controls, boxes[source], boxes[target])
            points = _bezier_points(curve)[::4]
            if _inside(points, others, _CLEARANCE).any():
                continue
            distances = np.abs(points[:, None] - drawn).max(axis=2).min(axis=1)
            crowded = float(np.mean(distances < _CLEARANCE))
            # Crossing an arrow is cheap, and running along it is not.
            total = round(cost + 2 * crowded + 6 * crowded**2, 6)
            if total < best_cost:
                best_cost = total
                curves[index] = curve
        if best_cost == np.inf:
            return None
        drawn = np.vstack([drawn, _bezier_points(curves[index])[::2]])
    return [curves[index] for index in range(len(arrows))]


def _place_labels(boxes: Array, arrows: Sequence[Arrow], curves: list[Array]) -> dict[int, Array] | None:
    """The box of each label; None if one would cover a node, an arrowhead or another label."""
    paths = [_bezier_points(curve) for curve in curves]
    heads = [[*path[-1] - 0.04 * _direction(path), 0.04, 0.04] for path in paths]
    taken = np.vstack([boxes, *heads])
    label_boxes = {}
    for index, arrow in enumerate(arrows):
        if not arrow.label:
            continue
        half = np.array([text_width(arrow.label), _LABEL_HEIGHT]) / 2 + 0.02
        others = np.vstack([np.full((1, 2), np.inf), *paths[:index], *paths[index + 1 :]])
        options = []
        for rank, fraction in enumerate(_LABEL_POSITIONS):
            centre = paths[index][round(100 * fraction)]
            if not _inside(centre[None], taken, half).any():
                box = np.append(centre, half)
                crossed = _inside(others, box[None], 0.025).sum()
                options.append((crossed, rank, box))
        if not options:
            return None
        label_boxes[index] = min(options, key=lambda option: option[:2])[2]
        taken = np.vstack([taken, label_boxes[index]])
    return label_boxes


def _direction(path: Array) -> Array:
    step = path[-1] - path[-2]
    return np.asarray(step / np.hypot(*step))


def draw_graph(
    nodes: Sequence[Node], arrows: Sequence[Arrow], title: str, legend: dict[str, str]
) -> Figure | None:
    """Draw the graph, or return None if it cannot be made legible. `legend` maps pens to their meanings."""
    boxes = np.array([[node.x, node.y, node_width(node.label) / 2, NODE_HEIGHT / 2] for node in nodes])
    if np.ptp(boxes[:, 0]) + 2 * boxes[:, 2].max() > MAX_WIDTH:
        return None
    curves = _route_arrows(boxes, arrows)
    labels = None if curves is None else _place_labels(boxes, arrows, curves)
    if curves is None or labels is None:
        return None
    every_box = np.vstack([boxes, *labels.values()])
    corners = [every_box[:, :2] - every_box[:, 2:], every_box[:, :2] + every_box[:, 2:]]
    figure, ax = _canvas(np.vstack([*corners, *map(_bezier_points, curves)]), title, legend)
    for node, box in zip(nodes, boxes, strict=True):
        _draw_node(ax, node, box)
    for arrow, curve in zip(arrows, curves, strict=True):
        _draw_arrow(ax, curve, PENS[arrow.pen])
    plate = {"facecolor": "white", "edgecolor": "none", "pad": 1.3}
    for number, (x, y, _, _) in labels.items():
        colour = PENS[arrows[number].pen]["color"]
        ax.text(x, y, arrows[number].label, color=colour, size=_LABEL_FONT_SIZE, bbox=plate, **_CENTRED)
    return figure


_CENTRED: dict[str, Any] = {"ha": "center", "va": "center_baseline", "parse_math": False}


def _canvas(points: Array, title: str, legend: dict[str, str]) -> tuple[Figure, Any]:
    """Axes in inches around these points, with space for the title above and the legend below."""
    left, bottom = points.min(axis=0).round(2) - _MARGIN
    right, top = points.max(axis=0).round(2) + _MARGIN
    width = max(right - left, PAGE_WIDTH)
    middle = (left + right) / 2
    bottom -= _LINE_HEIGHT * bool(legend)
    top += _LINE_HEIGHT * (1 + title.count("\n"))
    figure = Figure(figsize=(width, top - bottom))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(middle - width / 2, middle + width / 2), ylim=(bottom, top))
    ax.axis("off")
    ax.text(middle, top - 0.06, title, size=_NODE_FONT_SIZE, ha="center", va="top", parse_math=False)
    if legend:
        samples = [Line2D([], [], linewidth=1.1, **PENS[pen]) for pen in legend]
        layout = {"loc": "lower center", "ncols": len(legend), "borderaxespad": 0, "frameon": False}
        ax.legend(samples, list(legend.values()), fontsize=_LABEL_FONT_SIZE, **layout)  # type: ignore[call-overload]
    return figure, ax


def _draw_node(ax: Any, node: Node, box: Array) -> None:
    x, y, half_width, radius = box
    if node.look != "bare":
        fill, outline = _FILLS[node.look]
        shape = f"round,pad=0,rounding_size={radius}"
        corner = x - half_width, y - radius
        ax.add_patch(FancyBboxPatch(corner, 2 * half_width, 2 * radius, shape, fc=fill, ec=outline))
    ax.text(x, y, node.label, size=_NODE_FONT_SIZE, **_CENTRED)


def _draw_arrow(ax: Any, curve: Array, pen: dict[str, Any]) -> None:
    """The head is drawn apart from the line, so that it is never dashed."""
    points = _bezier_points(curve)
    tip = points[-1]
    base = points[np.hypot(*(points - tip).T) > 0.08][-1]
    line = Path(curve, [Path.MOVETO, Path.CURVE4, Path.CURVE4, Path.CURVE4])
    ax.add_patch(FancyArrowPatch(path=line, arrowstyle="-", linewidth=1.0, **pen))
    head = {"arrowstyle": "-|>", "mutation_scale": 14, "shrinkA": 0, "shrinkB": 0, "linewidth": 0}
    ax.add_patch(FancyArrowPatch(tuple(base), tuple(tip), color=pen["color"], **head))  # type: ignore[arg-type]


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
