"""One class's or one station's share of a larger run."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.queues.model import AnyStation
from qbdlib.simulation.run import Simulation, batching_for

if TYPE_CHECKING:
    import pandas as pd


class Visits(NamedTuple):
    """When each customer came, was first served and left, in order of coming. The first `skip` warm up."""

    arrivals: Array
    starts: Array
    exits: Array
    skip: int
    tie: float


class Part(Simulation):
    """`queue` has its service and its servers, and `memory` is in its own customers."""

    def __init__(
        self, name: str, queue: AnyStation, visits: Visits, memory: float, doubt: str | None
    ) -> None:
        self._name, self.queue, self.doubt = name, queue, doubt
        self._arrivals, self._starts, self._exits, self._skip, self._tie = visits
        self._admitted = self._served = np.ones(len(self._arrivals), dtype=bool)
        self._batching = batching_for(len(self._arrivals) - self._skip, max(memory, 1))

    @property
    def _subject(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"<simulation of {self._name}: {len(self._arrivals) - self._skip:,} customers>"


def one_below_another(parts: dict[int, Simulation], name: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.concat({k: part.summary() for k, part in parts.items()}, names=[name])
