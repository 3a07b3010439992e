"""The departure process of a station as a finite MAP, by ETAQA truncation of the station's QBD.

The phase of the MAP is the state of the station. All levels from a truncation level upwards are lumped into
one, each weighted by its stationary probability. A service completion in the lumped level leads down with the
conditional probability that the station is exactly at the truncation level. This preserves the stationary
distribution, the interdeparture-time distribution and the autocorrelations at short lags. Only the rare
excursions above the truncation level are altered.

References
----------
A. Heindl, Q. Zhang and E. Smirni, "ETAQA truncation models for the MAP/MAP/1 departure process", Proceedings
of the First International Conference on the Quantitative Evaluation of Systems, 2004, 100-109.
"""

import math

import numpy as np

from qbdlib.errors import InvalidModelError, warn
from qbdlib.fitting.map_reduction import SparseMAP, reduced_maps
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import BMAP, MAP, PH, exponential
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.recurrent_phases import without_unused_phases
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.departures import assemble_sparse_blocks
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers import map_ph_c, map_ph_inf

# The stationary probability of the lumped levels: for a low truncation, for a MAP whose order is then
# reduced, and for a MAP that counts as exact.
_LOW_TRUNCATION_TAIL_MASS, _REDUCTION_TAIL_MASS, _EXACT_TAIL_MASS = 0.125, 1e-3, 1e-7
_LOW_TRUNCATION_ORDER, _REDUCED_ORDER = 40, 24  # the orders of the first two of those MAPs
_MAX_LOW_TRUNCATION_LOAD = 0.85  # at a higher load, the next station is sensitive to a low truncation
_MIN_VARIANCE_RATIO = 0.8  # a variance below this fraction of the minimum for the PH order causes a warning
_TEST_LOAD_RANGE = 0.5, 0.95  # the range of loads of the test queue that ranks the reduced MAPs
# Before order reduction: the budget of multiplications, and the range of the cap on the queue length.
_MAX_MULTIPLICATIONS, _QUEUE_LEVELS_RANGE = 3e9, (20, 5000)
# For a PH fit to a general distribution: the range of its order, and the limit on the server states.
_FITTED_ORDER_RANGE, _MAX_SERVER_STATES = (3, 16), 64


def preserves_arrival_process(station: StationModel) -> bool:
    """Whether the departures are the arrivals delayed, or are Poisson (Burke, 1956; Mirasol, 1963)."""
    kind = station.kind
    if station.unlimited and kind.service == "constant":
        return True
    return kind.arrivals == "Poisson" and (kind.service == "exponential" or station.unlimited)


def _fit_phase_type(distribution: GeneralDistribution, servers: int) -> PH:
    """A PH fit with enough phases to match the variance, within the limit on the number of server states."""
    from qbdlib.fitting.ph_approximation import fit_general

    if distribution.scv == math.inf:
        raise InvalidModelError(
            f"{distribution!r} has an infinite variance, which no MAP can represent; call simulate()"
        )
    min_phases, max_phases = _FITTED_ORDER_RANGE
    phases = max(math.ceil(1 / max(distribution.scv, 1 / max_phases)), min_phases)
    while phases > 2 and state_count(servers, phases) > _MAX_SERVER_STATES:
        phases -= 1
    if distribution.scv * phases < _MIN_VARIANCE_RATIO:
        message = (
            f"{distribution!r} is more regular than the {phases} phases that approximate it, so the waiting "
            "times at this and later stations may be greatly overestimated; simulate() shows by how much"
        )
        warn(message)
    return fit_general(distribution, phases)


def markovian_approximation(station: StationModel) -> MarkovianStation:
    """A Markovian approximation of the station, with a PH fit in place of each general distribution.

    Infinitely many servers are replaced by a finite number so large that waiting is negligible.
    """
    arrivals, service, servers = station.arrivals, station.service, station.servers
    if isinstance(arrivals, BMAP):
        raise InvalidModelError("the departures of a queue with batches are not supported; call simulate()")
    if isinstance(arrivals, Renewal):
        arrival_process = _fit_phase_type(arrivals.gaps, 1)
    else:
        arrival_process = without_unused_phases(arrivals)
    if isinstance(service, GeneralDistribution):
        busy_servers = math.ceil(2 * station.offered_load) + 8 if station.unlimited else servers
        service = _fit_phase_type(service, busy_servers)
    if station.unlimited:
        infinite_server = MarkovianStation(arrival_process, without_unused_phases(service), servers)
        in_system = map_ph_inf.solve(infinite_server, "auto").number_in_system
        servers = int(in_system.isf(_EXACT_TAIL_MASS)) + 1
    return MarkovianStation(arrival_process, without_unused_phases(service), servers)


class DepartureMAPs:
    """The departure process of a station, as a MAP at three levels of accuracy."""

    def __init__(self, station: MarkovianStation) -> None:
        self._station, self._chain = station, map_ph_c.solve_chain(station)

    def _truncation_level(self, tail_mass: float) -> int:
        """The truncation level for this tail mass. It is at least c + 2, to keep the lag-1 correlation."""
        return max(int(self._chain.levels.isf(tail_mass)) + 1, self._station.servers + 2)

    def _lumped_map(self, top: int) -> SparseMAP:
        """The sparse departure MAP, with the levels from `top` upwards lumped into one."""
        blocks, chain, c = StationBlocks(self._station), self._chain, self._station.servers
        blocks.check_memory(top - c, "call simulate()")
        down, local, up = blocks.truncated_at(top)
        offsets = np.cumsum([0, *map(len, local)])
        size, lumped = int(offsets[-1]), chain.between(top, None)
        at_top = np.divide(chain.level(top), lumped, out=np.ones(len(lumped)), where=lumped > 0).clip(0, 1)
        completions = [*down[:-1], at_top[:, None] * down[-1], (1 - at_top[:, None]) * down[-1]]
        events = assemble_sparse_blocks(completions, np.append(offsets[1:-1], offsets[-2]), offsets, size)
        hidden_blocks = [*local[:-1], off_diagonal(local[-1]), *up]
        row_offsets = np.append(offsets[:-1], offsets[:-2])
        column_offsets = np.append(offsets[:-1], offsets[1:-1])
        hidden = assemble_sparse_blocks(hidden_blocks, row_offsets, column_offsets, size)
        stationary = np.concatenate([*map(chain.level, range(c)), chain.rows(c, top).ravel(), lumped])
        return SparseMAP(hidden, events, stationary)

    @property
    def exact_order(self) -> int:
        """An upper bound on the order of `exact_map`."""
        station, levels = self._station, self._truncation_level(_EXACT_TAIL_MASS) + 1
        return station.arrivals.phases * levels * state_count(station.servers, station.service.phases)

    def _dense_map(self, top: int) -> MAP:
        hidden, events, _ = self._lumped_map(top)
        return MAP.from_parts(hidden.toarray(), events.toarray())

    def exact_map(self) -> MAP:
        """The departure MAP, truncated so high that it counts as exact."""
        return self._dense_map(self._truncation_level(_EXACT_TAIL_MASS))

    def low_truncation_map(self, load: float) -> MAP | None:
        """The departure MAP with a low truncation level, if that suffices for a final station at this load.

        Otherwise the result is None. A heavily loaded station has a long memory, so it is sensitive to the
        truncation.
        """
        top = _LOW_TRUNCATION_ORDER // len(self._chain.R) - 1
        if top < self._station.servers + 2 or load > _MAX_LOW_TRUNCATION_LOAD:
            return None
        tail_mass = self._chain.between(top, None).sum()
        return self._dense_map(top) if tail_mass <= _LOW_TRUNCATION_TAIL_MASS else None

    def reduced_map(self, load: float) -> MAP:
        """A MAP of low order, fitted to the moments and autocorrelations of the departures.

        MAPs that agree in those can still differ in their rare bursts. So several are fitted, and each is fed
        to a MAP/M/1 test queue at this load. The one that gives the median of the mean queue lengths is
        returned.
        """
        affordable_levels = _MAX_MULTIPLICATIONS / len(self._chain.R) ** 3
        queue_levels = int(np.clip(affordable_levels, *_QUEUE_LEVELS_RANGE))
        top = min(self._truncation_level(_REDUCTION_TAIL_MASS), self._station.servers + queue_levels)
        candidates = reduced_maps(self._lumped_map(top), _REDUCED_ORDER)
        server = exponential(candidates[0].rate / np.clip(load, *_TEST_LOAD_RANGE))

        def mean_queue_length(process: MAP) -> float:
            return map_ph_c.solve_chain(MarkovianStation(process, server)).levels.mean()

        candidates.sort(key=mean_queue_length)
        return candidates[len(candidates) // 2]
