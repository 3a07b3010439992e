"""A chain whose blocks come from a formula, for the library's own models. Nothing is built until needed."""

from typing import Protocol

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.markov import off_diagonal
from qbdlib.chains.reduction import Method
from qbdlib.chains.sources.cuts import find_cut
from qbdlib.chains.sources.layout import Blocks, State
from qbdlib.chains.sources.outlook import Sighting, far_levels, sighting, without_cycles
from qbdlib.chains.sources.solution import ChainSolution
from qbdlib.chains.sources.stepwise import Stepwise, solve_with_cut
from qbdlib.chains.sources.table import Table, table_of_blocks, with_margin
from qbdlib.errors import InvalidModelError

_BYTES_PER_LEVEL = 1000


class Lister(Protocol):
    """A model that can list its levels. It is trusted: it must be right, never change, and pickle."""

    @property
    def discrete(self) -> bool:
        """Whether the blocks hold probabilities."""

    @property
    def last_level(self) -> int | None:
        """The top of a finite chain. If levels repeat, it has their phases."""

    @property
    def repeats_from(self) -> int | None:
        """The first level, 1 or higher and below the last, that has all three repeating blocks."""

    def phases(self, k: int) -> int: ...

    def states(self, k: int) -> list[State]:
        """The tuples of level k, which begin with k."""

    def usual_start(self, k: int) -> Array:
        """The distribution over those states that is meant by a start in level k."""

    def row(self, k: int) -> dict[int, Array]:
        """The blocks of the moves out of level k, by the level that they enter."""


class Formula(Stepwise):
    _model: Lister

    def __init__(self, model: Lister) -> None:
        self._set(_model=model, discrete=model.discrete)
        self._set(last_level=model.last_level, repeats_from=model.repeats_from)

    def states(self, k: int) -> list[State]:
        return self._model.states(k)

    def phases(self, k: int) -> int:
        return self._model.phases(k)

    def usual_start(self, k: int) -> Array:
        return self._model.usual_start(k)

    def require_form(self, state: State) -> None:
        example = self.states(0)[0]
        if len(state) != len(example):
            raise InvalidModelError(f"the states of this chain are like {example!r}; got {state!r:.80}")

    def rates(self, k: int) -> Blocks:
        row = self._model.row(k)
        return Blocks(row.get(k - 1), off_diagonal(row[k]), row.get(k + 1))

    def table(self, top: int) -> Table:
        count = with_margin(top) + 1
        if self.last_level is not None:
            count = min(count, self.last_level + 1)
        require_memory(_BYTES_PER_LEVEL * count, f"listing {count:,} levels", "use fewer levels")
        return table_of_blocks(map(self.rates, counted(range(count), "levels", count)))

    def _look(self, level: int) -> Sighting | None:
        down, local, up = self.rates(level)
        if down is None or up is None or not down.shape == local.shape == up.shape:
            return None
        return sighting(self.states(level), down, local, up)

    def outlook(self, top: int) -> list[Sighting]:
        seen = []
        for level in far_levels(top):
            if (one := self._look(level)) is None:  # the levels are still growing, and may grow huge
                break
            seen.append(one)
        return without_cycles(seen, self._look)

    def solve(self, method: Method) -> ChainSolution:
        if self.last_level is not None or self.repeats_from is not None:
            return super().solve(method)
        cut = find_cut(self, 0)
        assert cut is not None
        return solve_with_cut(self, cut, method)
