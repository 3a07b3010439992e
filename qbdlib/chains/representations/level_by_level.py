"""QBDs that are specified one level at a time, and the choice of a solver for them.

A finite chain is solved directly, a chain with repeating levels by the matrix-geometric method, and any other
chain by truncation. `ModelRepresentation` serves the library's own models, whose blocks are built only when
they are needed.
"""

import copy
from abc import abstractmethod
from typing import Protocol

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.cyclic_reduction import Method
from qbdlib.chains.level_dependent.drift import LevelDrift, average_periodic_drifts, level_drift, probe_levels
from qbdlib.chains.level_dependent.structure import Blocks, State
from qbdlib.chains.level_dependent.transition_table import TransitionTable, table_of_blocks, with_margin
from qbdlib.chains.level_dependent.truncation import Truncation, find_truncation
from qbdlib.chains.representations.base import Representation, refuse_method
from qbdlib.chains.representations.from_blocks import BlockRepresentation
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.chains.representations.truncated_solution import TruncatedSolution, TruncationSequence
from qbdlib.chains.stationary import StationaryDistribution, solve_finite
from qbdlib.errors import InvalidModelError, QbdError, UnstableQueueError
from qbdlib.numerics.gth import off_diagonal


class LevelwiseRepresentation(Representation):
    """A chain that is given level by level. Its error messages identify states by their tuples."""

    all_states_reachable = False
    """Whether every state is reachable from the start. If so, no transient state may drift upwards."""

    @abstractmethod
    def table(self, top: int) -> TransitionTable:
        """The levels up to `top` and a margin above, or the whole chain if it ends there."""

    def solve(self, method: Method) -> ChainSolution:
        if self.repeats_from is not None:
            return ChainSolution(self._solve_repeating(self.repeats_from, method), self)
        assert self.last_level is not None
        refuse_method(method, "finite")
        table = self.table(self.last_level)
        highest = table.level_of(table.closed_class(self.states)[-1])
        return ChainSolution(solve_finite(table.levels(self.last_level), highest), self)

    def _solve_repeating(self, first: int, method: Method) -> StationaryDistribution:
        """The stationary distribution of a chain that is level-independent from level `first` on."""
        down, local, up = self.rates(first)
        last_down, last_local, _ = self.rates(self.last_level or first)
        assert down is not None
        assert up is not None
        assert last_down is not None
        drift = level_drift(self.states(first), down, local, up)
        levels = self.table(first).levels(first)
        repeating, last = (down, local, up), (last_down, last_local)
        chain = BlockRepresentation(levels, repeating, last, self.last_level, self.discrete)
        try:
            solved = chain.stationary(method)
        except UnstableQueueError as error:
            raise UnstableQueueError(f"from the state {drift.state!r} upwards, {error}") from None
        except InvalidModelError:
            if self.last_level is None:  # name the closed classes by their states, if they are the cause
                self.table(first + 1).truncated_at(first + 1).closed_class(self.states)
            raise
        if self.all_states_reachable and self.last_level is None and drift.load > 1:
            raise UnstableQueueError(
                f"the chain is unstable: from the state {drift.state!r} its load is {drift.load:.12g}, "
                "so it may drift to infinity and never reach its closed class; lower the upward rates"
            )
        return solved


def solution_by_truncation(
    chain: LevelwiseRepresentation, truncation: Truncation | QbdError, method: Method
) -> TruncatedSolution:
    """The solution of an infinite level-dependent chain, from the result of `find_truncation`."""
    refuse_method(method, "level-dependent")
    if isinstance(truncation, QbdError):
        raise copy.copy(truncation)  # threads must not share one traceback
    return TruncatedSolution(TruncationSequence(chain, truncation), chain)


_BYTES_PER_LEVEL = 1000


class LevelModel(Protocol):
    """A model that builds its levels on demand. It is assumed to be valid, immutable and picklable."""

    @property
    def discrete(self) -> bool:
        """Whether the blocks hold probabilities."""

    @property
    def last_level(self) -> int | None:
        """The top level of a finite chain. If levels repeat, it has the same phases as they do."""

    @property
    def repeats_from(self) -> int | None:
        """The first level, 1 or higher and below the last, that has all three repeating blocks."""

    def phases(self, k: int) -> int: ...

    def states(self, k: int) -> list[State]:
        """The tuples of level k, which begin with k."""

    def initial_phase_distribution(self, k: int) -> Array:
        """The initial phase distribution for a start in level k."""

    def row(self, k: int) -> dict[int, Array]:
        """The blocks of the transitions out of level k, keyed by the level that they enter."""


class ModelRepresentation(LevelwiseRepresentation):
    """The QBD of one of the library's own models."""

    _model: LevelModel

    def __init__(self, model: LevelModel) -> None:
        self._set(_model=model, discrete=model.discrete)
        self._set(last_level=model.last_level, repeats_from=model.repeats_from)

    def states(self, k: int) -> list[State]:
        return self._model.states(k)

    def phases(self, k: int) -> int:
        return self._model.phases(k)

    def initial_phase_distribution(self, k: int) -> Array:
        return self._model.initial_phase_distribution(k)

    def require_state_form(self, state: State) -> None:
        example = self.states(0)[0]
        if len(state) != len(example):
            raise InvalidModelError(f"the states of this chain are like {example!r}; got {state!r:.80}")

    def rates(self, k: int) -> Blocks:
        row = self._model.row(k)
        return Blocks(row.get(k - 1), off_diagonal(row[k]), row.get(k + 1))

    def table(self, top: int) -> TransitionTable:
        count = with_margin(top) + 1
        if self.last_level is not None:
            count = min(count, self.last_level + 1)
        require_memory(_BYTES_PER_LEVEL * count, f"listing {count:,} levels", "use fewer levels")
        return table_of_blocks(map(self.rates, counted(range(count), "levels", count)))

    def _drift_at(self, level: int) -> LevelDrift | None:
        """The drift at one level, or None unless its three blocks are square."""
        down, local, up = self.rates(level)
        if down is None or up is None or not down.shape == local.shape == up.shape:
            return None
        return level_drift(self.states(level), down, local, up)

    def drifts_above(self, top: int) -> list[LevelDrift]:
        drifts = []
        for level in probe_levels(top):
            drift = self._drift_at(level)
            if drift is None:  # the number of phases still grows, and may become huge
                break
            drifts.append(drift)
        return average_periodic_drifts(drifts, self._drift_at)

    def solve(self, method: Method) -> ChainSolution:
        if self.last_level is not None or self.repeats_from is not None:
            return super().solve(method)
        truncation = find_truncation(self, 0)
        assert truncation is not None
        return solution_by_truncation(self, truncation, method)
