"""The transition diagram of a chain's lowest levels, with a column per level and a row per phase."""

from collections import Counter

import numpy as np

from qbdlib._checks import as_count
from qbdlib.display.generators import ChainView, state_label
from qbdlib.display.graphs import MAX_WIDTH, Arrow, Node, draw_graph, node_width, text_width
from qbdlib.display.matrices import format_significant
from qbdlib.display.patterns import draw_blocks
from qbdlib.display.style import COLOURS, Figure
from qbdlib.errors import InvalidModelError

_PRINTABLE_WIDTH = 8.4  # inches; scaled down to a page, the labels are still 7 points
# Pairs of a number of levels and a maximum width, in the order tried.
_ATTEMPTS = ((6, _PRINTABLE_WIDTH), (5, _PRINTABLE_WIDTH), (4, MAX_WIDTH), (3, MAX_WIDTH))
_SHORT_CHAIN = 8  # levels; such a chain is drawn whole if it fits
_BLOCK_PICTURE_LEVELS = 6
_MAX_LEVELS = 30
_MAX_PHASES = 8
_MAX_LABEL_LENGTH = 22  # characters
_MAX_ARROWS_PER_STATE = 6
_MAX_ARROWS_PER_LEVEL = 24
_SPACINGS = ((0.62, 0.85), (0.85, 1.05), (1.1, 1.3))  # inches for an arrow, and from one row to the next
_ELLIPSIS = "…"


def _pen(source: int, target: int) -> str:
    return "up" if target > source else "down" if target < source else "plain"


def _rows(view: ChainView, levels: range) -> dict[int, list[int]]:
    """The row of each state. A phase of the widest level keeps its row, and any other takes a free one."""
    phases = {k: [state[1:] for state in view.states(k)] for k in levels}
    widest = max(phases.values(), key=len)
    rows = {}
    for k, level in phases.items():
        free = (row for row, phase in enumerate(widest) if phase not in level)
        rows[k] = [widest.index(phase) if phase in widest else next(free) for phase in level]
    return rows


def _arrows(view: ChainView, shown: range, drawn: range) -> list[Arrow]:
    """The transitions among the `shown` levels, and to and from the next level, which is `drawn` as dots."""
    sizes = [view.phases(k) for k in drawn]
    first_node = dict(zip(drawn, np.cumsum([0, *sizes]).tolist(), strict=False))
    arrows = []
    for k in drawn:
        for target, block in view.row(k).items():
            if target not in drawn or (k not in shown and target not in shown):
                continue
            for i, j in np.argwhere(block > 0).tolist():
                if (k, i) != (target, j):
                    label = format_significant(block[i, j], 3)
                    arrows.append(Arrow(first_node[k] + i, first_node[target] + j, label, _pen(k, target)))
    return arrows


def _labels(view: ChainView, k: int) -> list[str]:
    """The labels of level k's states. Long ones are shortened in the middle, if they remain distinct."""
    whole = [state_label(state) for state in view.states(k)]
    half = _MAX_LABEL_LENGTH // 2
    short = [text if len(text) <= _MAX_LABEL_LENGTH else f"{text[:half]}…{text[-half:]}" for text in whole]
    return short if len(set(short)) == len(set(whole)) else whole


def _graph(view: ChainView, shown: range, title: str, max_width: float) -> Figure | None:
    """The transition diagram of the `shown` levels, or None if it cannot be made legible."""
    drawn = range(shown.start, shown.stop + view.has_levels_above(shown))
    if any(view.phases(k) > _MAX_PHASES or not view.is_small(k) for k in drawn):
        return None
    arrows = _arrows(view, shown, drawn)
    if len(arrows) > _MAX_ARROWS_PER_LEVEL * len(shown):
        return None
    if max(Counter(arrow.source for arrow in arrows).values(), default=0) > _MAX_ARROWS_PER_STATE:
        return None
    rows = _rows(view, drawn)
    labels = {k: _labels(view, k) if k in shown else [_ELLIPSIS] * view.phases(k) for k in drawn}
    widest_node = max(node_width(label) for level in labels.values() for label in level)
    widest_label = max((text_width(arrow.label) for arrow in arrows), default=0)
    meanings = {"up": "up a level", "down": "down", "plain": "within a level"}
    legend = {pen: meaning for pen, meaning in meanings.items() if any(arrow.pen == pen for arrow in arrows)}
    for arrow_length, row_gap in _SPACINGS:
        column_gap = widest_node + widest_label + arrow_length
        if column_gap * (len(drawn) - 1) + widest_node > max_width:
            break
        nodes = [
            Node(label, (k - shown.start) * column_gap, row * row_gap, "state" if k in shown else "bare")
            for k in drawn
            for label, row in zip(labels[k], rows[k], strict=True)
        ]
        if figure := draw_graph(nodes, arrows, title, legend):
            return figure
    return None


def _block_picture(view: ChainView, levels: range, title: str) -> Figure:
    """The sparsity pattern of the blocks of these levels."""
    colours = {"up": COLOURS[0], "down": COLOURS[1], "plain": "0.25"}
    blocks = {}
    for k in levels:
        row = view.row(k) if view.is_small(k) else dict.fromkeys([k - 1, k, k + 1])
        for target, block in row.items():
            if target in levels:
                blocks[k - levels.start, target - levels.start] = block, colours[_pen(k, target)]
    sizes = [view.phases(k) for k in levels]
    matrix = "transition matrix" if view.discrete else "generator"
    heading = f"{title}: too large to draw state by state.\nA dot is a nonzero entry of the {matrix}."
    if not all(map(view.is_small, levels)):
        heading += " The largest blocks are only shaded."
    return draw_blocks(sizes, [f"{k:,}" for k in levels], blocks, heading)


def level_diagram(view: ChainView, levels: int | None, title: str) -> Figure:
    """The diagram of `levels` levels, or of as many as are legible; failing that, their sparsity pattern."""
    if levels is not None and as_count(levels, "levels") > _MAX_LEVELS:
        raise InvalidModelError(f"a diagram can show {_MAX_LEVELS} levels at most; got {levels!r}")
    notes = [f"A state is {view.state_description}."] if view.state_description else []
    if view.discrete:
        notes.append("Self-transitions are not drawn.")
    heading = "\n".join([title, *notes])
    attempts = list(_ATTEMPTS)
    if levels is not None:
        attempts = [(int(levels), MAX_WIDTH)]
    elif not view.has_levels_above(view.first_levels(_SHORT_CHAIN)):
        attempts.insert(0, (_SHORT_CHAIN, _PRINTABLE_WIDTH))
    for count, max_width in attempts:
        if figure := _graph(view, view.first_levels(count), heading, max_width):
            return figure
    return _block_picture(view, view.first_levels(int(levels or _BLOCK_PICTURE_LEVELS)), title)
