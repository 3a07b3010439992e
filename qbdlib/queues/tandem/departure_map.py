"""A station's departures as a MAP, whose phase is the state of the station.

Its levels from some top on are merged into one, each with its stationary weight. A completion there leads
down only if the line was just at the top. That leaves the stationary law, the distribution of a gap and the
correlations at short lags as they are, and touches nothing but the rare stretches at the top.

References
----------
A. Heindl, Q. Zhang and E. Smirni, "ETAQA truncation models for the MAP/MAP/1 departure process", Proceedings
of the First International Conference on the Quantitative Evaluation of Systems, 2004, 100-109.
"""

import math

import numpy as np

from qbdlib.errors import InvalidModelError, warn
from qbdlib.fitting.map_reduction import Large, smaller
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import BMAP, MAP, PH, exponential
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.recurrent_phases import essential
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.departures import placed
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers import map_ph_c, map_ph_inf

# The share of time above the top: for a short process, for one that is made small, and for an exact one.
_SELDOM, _RARE, _NEVER = 0.125, 1e-3, 1e-7
_SHORT_PHASES, _SMALL_PHASES = 40, 24
_MODERATE_LOAD = 0.85
_NEAR_ENOUGH = 0.8  # a time's variance, over the least that its phases can have
_TRIAL_LOADS = 0.5, 0.95
_MOST_PRODUCTS, _LINE_KEPT = 3e9, (20, 5000)
_FITTED_PHASES, _SERVERS_STATES = (3, 16), 64


def changes_nothing(station: StationModel) -> bool:
    """Whether its departures are like its arrivals: shifted, or Poisson (Burke, 1956; Mirasol, 1963)."""
    kind = station.kind
    if station.unlimited and kind.service == "constant":
        return True
    return kind.arrivals == "Poisson" and (kind.service == "exponential" or station.unlimited)


def _fitted(law: GeneralDistribution, servers: int) -> PH:
    """Enough to keep the variance, as far as the servers' states stay few."""
    from qbdlib.fitting.ph_approximation import fit_general

    if law.scv == math.inf:
        raise InvalidModelError(
            f"{law!r} has an infinite variance, which no MAP can pass on; call simulate()"
        )
    fewest, most = _FITTED_PHASES
    phases = max(math.ceil(1 / max(law.scv, 1 / most)), fewest)
    while phases > 2 and state_count(servers, phases) > _SERVERS_STATES:
        phases -= 1
    if law.scv * phases < _NEAR_ENOUGH:
        message = (
            f"{law!r} is more regular than the {phases} phases that stand for it, so the waits from its "
            "station on may be far too long; simulate() shows by how much"
        )
        warn(message)
    return fit_general(law, phases)


def with_phases(station: StationModel) -> MarkovianStation:
    """A station with a chain. In place of unlimited servers it has so many that next to nobody waits."""
    arrivals, service, servers = station.arrivals, station.service, station.servers
    if isinstance(arrivals, BMAP):
        raise InvalidModelError("the departures after batches are not passed on; call simulate()")
    stream = _fitted(arrivals.gaps, 1) if isinstance(arrivals, Renewal) else essential(arrivals)
    if isinstance(service, GeneralDistribution):
        service = _fitted(service, math.ceil(2 * station.offered_load) + 8 if station.unlimited else servers)
    if station.unlimited:
        present = map_ph_inf.solve(
            MarkovianStation(stream, essential(service), servers), "auto"
        ).number_in_system
        servers = int(present.isf(_NEVER)) + 1
    return MarkovianStation(stream, essential(service), servers)


class Leaving:
    """The departures of a station, at the three sizes in which they are passed on."""

    def __init__(self, station: MarkovianStation) -> None:
        self._station, self._chain = station, map_ph_c.solve_chain(station)

    def _top(self, rarity: float) -> int:
        """It must be high enough to keep the lag-1 correlation."""
        return max(int(self._chain.levels.isf(rarity)) + 1, self._station.servers + 2)

    def _merged_from(self, top: int) -> Large:
        blocks, chain, c = Blocks(self._station), self._chain, self._station.servers
        blocks.require_room(top - c, "call simulate()")
        down, local, up = blocks.cut_at(top)
        edges = np.cumsum([0, *map(len, local)])
        size, merged = int(edges[-1]), chain.between(top, None)
        at_top = np.divide(chain.level(top), merged, out=np.ones(len(merged)), where=merged > 0).clip(0, 1)
        completions = [*down[:-1], at_top[:, None] * down[-1], (1 - at_top[:, None]) * down[-1]]
        events = placed(completions, np.append(edges[1:-1], edges[-2]), edges, size)
        quiet = [*local[:-1], off_diagonal(local[-1]), *up]
        hidden = placed(quiet, np.append(edges[:-1], edges[:-2]), np.append(edges[:-1], edges[1:-1]), size)
        stationary = np.concatenate([*map(chain.level, range(c)), chain.rows(c, top).ravel(), merged])
        return Large(hidden, events, stationary)

    @property
    def exact_phases(self) -> int:
        """Those of `exactly`, at most."""
        station, levels = self._station, self._top(_NEVER) + 1
        return station.arrivals.phases * levels * state_count(station.servers, station.service.phases)

    def _whole(self, top: int) -> MAP:
        hidden, events, _ = self._merged_from(top)
        return MAP.from_parts(hidden.toarray(), events.toarray())

    def exactly(self) -> MAP:
        return self._whole(self._top(_NEVER))

    def in_short(self, load: float) -> MAP | None:
        """With a low top and nothing else changed, if that will do for one last station at this load.

        A station under a heavy load remembers for long, and would feel the low top.
        """
        top = _SHORT_PHASES // len(self._chain.R) - 1
        if top < self._station.servers + 2 or load > _MODERATE_LOAD:
            return None
        return self._whole(top) if self._chain.between(top, None).sum() <= _SELDOM else None

    def in_small(self, load: float) -> MAP:
        """Processes that agree in their moments and correlations still differ in rarer runs of events.

        Of several, this is the one that gives an exponential server at this load the middle mean line.
        """
        affordable = _MOST_PRODUCTS / len(self._chain.R) ** 3
        top = min(self._top(_RARE), self._station.servers + int(np.clip(affordable, *_LINE_KEPT)))
        choices = smaller(self._merged_from(top), _SMALL_PHASES)
        server = exponential(choices[0].rate / np.clip(load, *_TRIAL_LOADS))
        choices.sort(
            key=lambda process: map_ph_c.solve_chain(MarkovianStation(process, server)).levels.mean()
        )
        return choices[len(choices) // 2]
