"""The notebook display of a level-structured chain: the corner of its generator, or its repeating blocks.

`ChainView` is the interface through which a chain is displayed. It builds each level only on demand.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.display.cards import as_text, equations, paragraphs, plural
from qbdlib.display.matrices import MAX_PRINTED_SIZE, matrix_tex

_MAX_PHASES = 1500  # the blocks of such a level are built in a fraction of a second


class ChainView(NamedTuple):
    """The levels of a chain, as needed for display.

    `row(k)` maps each destination level to the block of transitions into it from level k. `state_description`
    says in words what the components of a state are, if that is known.
    """

    phases: Callable[[int], int]
    states: Callable[[int], list[tuple[Any, ...]]]
    row: Callable[[int], dict[int, Array]]
    discrete: bool
    last_level: int | None
    repeats_from: int | None
    lowest_level: int = 0
    state_description: str = ""

    def first_levels(self, count: int) -> range:
        """The lowest `count` levels, or all the levels if there are fewer."""
        end = self.lowest_level + count
        return range(self.lowest_level, end if self.last_level is None else min(end, self.last_level + 1))

    def has_levels_above(self, levels: range) -> bool:
        return levels[-1] != self.last_level

    def is_small(self, k: int) -> bool:
        """Whether the row of level k is quick to build."""
        above = k if k == self.last_level else k + 1
        return max(self.phases(j) for j in (max(k - 1, 0), k, above)) <= _MAX_PHASES


def state_label(state: Any) -> str:
    """A state as it is written by hand: "2, off" for (2, 'off')."""

    def part(value: Any) -> str:
        if isinstance(value, tuple):
            return f"({','.join(map(part, value))})"
        if isinstance(value, frozenset):
            return f"{{{','.join(sorted(map(part, value)))}}}"
        return " ".join(str(value).split())

    return ", ".join(map(part, state))


_MIN_LEVELS = 3
_MAX_LEVELS = 6
_DIGITS = 4


def _levels_that_fit(view: ChainView) -> range | None:
    """As many levels as fit across a page, or None if they are too few to show the block structure."""
    enough = _MAX_LEVELS
    if view.repeats_from is not None and view.last_level is None:
        enough = min(view.repeats_from - view.lowest_level + 3, enough)  # two repeating block rows
    for count in range(max(enough, _MIN_LEVELS), _MIN_LEVELS - 1, -1):
        levels = view.first_levels(count)
        if sum(map(view.phases, levels)) <= MAX_PRINTED_SIZE and all(map(view.is_small, levels)):
            return levels
    return None


def _corner_tex(view: ChainView, levels: range) -> str:
    """The upper left corner of the generator or transition matrix, as TeX."""
    sizes = [view.phases(k) for k in levels]
    edges = np.cumsum([0, *sizes])
    slices = {k: slice(edges[i], edges[i + 1]) for i, k in enumerate(levels)}
    corner = np.zeros((edges[-1], edges[-1]))
    for k in levels:
        for target, block in view.row(k).items():
            if target in levels:
                corner[slices[k], slices[target]] = block
    name = "P" if view.discrete else "Q"
    return f"{name} = {matrix_tex(corner, sizes, sizes, _DIGITS, goes_on=view.has_levels_above(levels))}"


def _states_in_order(view: ChainView, levels: range) -> str:
    def unbroken(state: object) -> str:
        return f"({as_text(state_label(state))})".replace(" ", "\N{NO-BREAK SPACE}")

    states = [" ".join(map(unbroken, view.states(k))) for k in levels]
    ending = "; and so on." if view.has_levels_above(levels) else "."
    meaning = f" A state is {view.state_description}." if view.state_description else ""
    return f"The rows and columns are the states {'; '.join(states)}{ending}{meaning}"


def _blocks_of_one_level(view: ChainView) -> str:
    """The blocks of a repeating level or, if no level repeats, of the second level."""
    k = view.first_levels(2)[-1] if view.repeats_from is None else view.repeats_from
    subject = f"Level {k:,}" if view.repeats_from is None else "A repeating level"
    size = f"{subject} has {plural(view.phases(k), 'phase')}"
    if not view.is_small(k):
        return f"{size}, which is too many to show."
    names = {k - 1: "down", k: "local", k + 1: "up"}
    row = {target: block for target, block in view.row(k).items() if target in names and block.size}
    blocks = {rf"\mathrm{{{names[target]}}}": block for target, block in row.items()}
    return paragraphs(f"{size}, and these blocks:", equations(blocks))


def chain_card(view: ChainView) -> str:
    """The chain's matrix and its states, as Markdown."""
    levels = _levels_that_fit(view)
    if levels is None:
        return _blocks_of_one_level(view)
    return paragraphs(f"$${_corner_tex(view, levels)}$$", _states_in_order(view, levels))
