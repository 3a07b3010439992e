"""Transition diagrams of the phases of a phase-type distribution or a Markovian arrival process."""

from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib.display.graphs import Arrow, Node, draw_graph, text_width
from qbdlib.display.matrices import format_significant
from qbdlib.display.patterns import draw_matrices
from qbdlib.display.style import COLOURS, Figure

_MAX_PHASES = 12
_MAX_ARROWS = 36
_ROW_GAP = 0.75
_TOO_LARGE_CAPTION = "too many phases or transitions to draw one by one. A dot is a nonzero entry."


def _arrows(weights: Array, pen: str) -> list[Arrow]:
    pairs = np.argwhere(weights > 0)
    return [Arrow(int(i), int(j), format_significant(weights[i, j], 3), pen) for i, j in pairs]


def _column_gap(arrows: list[Arrow]) -> float:
    """The distance between the centres of adjacent phases, which leaves space for the longest label."""
    return 0.78 + max(text_width(arrow.label) for arrow in arrows)


def _column_layout(depths: list[int], gap: float) -> list[tuple[float, float]]:
    """Positions with each node in the column of its depth, and each column centred."""
    positions = []
    for number, depth in enumerate(depths):
        above = depths[:number].count(depth)
        positions.append((depth * gap, ((depths.count(depth) - 1) / 2 - above) * _ROW_GAP))
    return positions


def _ring_layout(count: int, side: float) -> list[tuple[float, float]]:
    """Positions on an ellipse, clockwise from the left, with neighbours at least `side` apart."""
    radius = side / 2 / np.sin(np.pi / max(count, 2)) * (count > 1)
    angles = np.pi - 2 * np.pi * np.arange(count) / count
    return [(round(1.3 * radius * np.cos(angle), 3), round(radius * np.sin(angle), 3)) for angle in angles]


def _depths(transitions: Array) -> list[int]:
    """For each phase, the length of the longest path to it through phases in increasing order."""
    depths: list[int] = []
    for phase in range(len(transitions)):
        before = [depths[i] for i in range(phase) if transitions[i, phase] or transitions[phase, i]]
        depths.append(max(before, default=-1) + 1)
    return depths


def _numbered_nodes(positions: list[tuple[float, float]]) -> list[Node]:
    return [Node(str(phase), x, y) for phase, (x, y) in enumerate(positions)]


def _phase_type_graph(alpha: Array, transitions: Array, exit: Array, title: str, unit: str) -> Figure | None:
    """The phases run from left to right, between a start and an end."""
    m = len(alpha)
    start, end = m, m + 1
    arrows = _arrows(transitions, "plain")
    arrows += [Arrow(start, int(i), format_significant(alpha[i], 3), "start") for i in np.flatnonzero(alpha)]
    arrows += [Arrow(int(i), end, format_significant(exit[i], 3), "down") for i in np.flatnonzero(exit)]
    if len(arrows) > _MAX_ARROWS:
        return None
    gap = _column_gap(arrows)
    legend = {"start": "initial probability", "plain": f"transition {unit}", "down": f"absorption {unit}"}
    legend = {pen: meaning for pen, meaning in legend.items() if any(arrow.pen == pen for arrow in arrows)}
    depths = _depths(transitions)
    layouts = [_column_layout(depths, gap * stretch) for stretch in (1.3, 1.0)]
    ring = [_ring_layout(m, gap * stretch) for stretch in (1.3, 1.8)]
    is_dense = np.count_nonzero(transitions - np.diag(transitions.diagonal())) > 2 * (m - 1)
    for positions in ring + layouts if is_dense else layouts + ring:
        x, y = np.array(positions).T
        reach = gap + 0.15 + 0.25 * np.ptp(y)
        ends = [Node("start", x.min() - reach, 0, "bare"), Node("end", x.max() + reach, 0, "end")]
        if np.ptp(y) == 0 and np.count_nonzero(exit) > 2:  # a Coxian's exits fan in from above
            ends[1] = Node("end", x.mean(), -1.1 - 0.04 * m, "end")
        if figure := draw_graph([*_numbered_nodes(positions), *ends], arrows, title, legend):
            return figure
    return None


def phase_type_diagram(alpha: Array, transitions: Any, exit: Array, discrete: bool, title: str) -> Figure:
    """The diagram of a PH distribution. `transitions` is T, without its diagonal in continuous time."""
    if len(alpha) <= _MAX_PHASES:
        dense = transitions if isinstance(transitions, np.ndarray) else transitions.toarray()
        if figure := _phase_type_graph(alpha, dense, exit, title, "probability" if discrete else "rate"):
            return figure
    return draw_matrices({"transitions in $T$": (transitions, "0.25")}, f"{title}:\n{_TOO_LARGE_CAPTION}")


def process_diagram(D0: Array, D1: Array, discrete: bool, title: str) -> Figure:
    """The diagram of a MAP. In continuous time, `D0` is given without its diagonal."""
    m = len(D0)
    if m <= _MAX_PHASES and np.count_nonzero(D0) + np.count_nonzero(D1) <= _MAX_ARROWS:
        arrows = _arrows(D0, "plain") + _arrows(D1, "event")
        unit = "probability" if discrete else "rate"
        legend = {"plain": f"{unit} without an event ($D_0$)", "event": f"{unit} with an event ($D_1$)"}
        gap = _column_gap(arrows)
        layouts = [_ring_layout(m, gap * stretch) for stretch in (1.4, 1.8, 2.3)]
        is_tridiagonal = not np.triu(D0 + D1, 2).any() and not np.tril(D0 + D1, -2).any()
        if is_tridiagonal and m > 2:
            layouts.insert(0, _column_layout(list(range(m)), 1.1 * gap))
        for positions in layouts:
            if figure := draw_graph(_numbered_nodes(positions), arrows, title, legend):
                return figure
    matrices = {"transitions in $D_0$": (D0, "0.25"), "transitions in $D_1$": (D1, COLOURS[1])}
    return draw_matrices(matrices, f"{title}:\n{_TOO_LARGE_CAPTION}")
