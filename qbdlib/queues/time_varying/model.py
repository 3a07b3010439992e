"""The validated parameters of the time-varying Mt/PH/ct queue, and its stability condition.

Time is divided into periods of equal length, each with its own arrival rate and number of servers. A *cycle*
is one pass through all the periods, typically a day. This module imports no solver.
"""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbdlib import _checks as checks
from qbdlib._base import Immutable, Public
from qbdlib._checks import Array
from qbdlib._labels import aligned, require_consecutive
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH
from qbdlib.processes.general.from_scipy import convert_if_scipy
from qbdlib.processes.recurrent_phases import without_unused_phases
from qbdlib.queues.station.model import abandonment_rate, as_number_in_system, is_infinite

Start: TypeAlias = int | Literal["periodic"]


class PeriodParameters(NamedTuple):
    """The parameters of one period."""

    rate: float
    service: PH
    servers: int


class CommonParameters(NamedTuple):
    """The parameters common to all periods: their length, the capacity (or inf) and the abandonment rate."""

    length: float
    capacity: float
    abandon_rate: float


def _as_staffing_levels(servers: ArrayLike, periods: int) -> NDArray[np.int64]:
    given = checks.as_vector(servers, "servers")
    if np.ndim(servers) and len(given) != periods:
        raise InvalidModelError(
            f"there are {periods:,} rates but {len(given):,} numbers of servers; give one for each period"
        )
    counts = [checks.as_count(x, f"entry {k} of servers", 0) for k, x in enumerate(given.tolist())]
    if max(counts) > 10**15:
        raise InvalidModelError(
            f"{max(counts):.3g} servers are too many to count; give a number that is enough"
        )
    return np.resize(np.array(counts, dtype=np.int64), periods)


class TimeVaryingModel(Immutable, Public):
    """The parameters of a `TimeVaryingQueue`, where they are documented."""

    rates: Array
    service: PH
    servers: NDArray[np.int64]
    period: float
    capacity: int | None
    patience: PH | None

    def __init__(
        self,
        rates: ArrayLike,
        service: PH,
        servers: ArrayLike,
        period: float,
        capacity: float | None = None,
        patience: PH | None = None,
    ) -> None:
        paired = {"rates": rates, "servers": servers}
        require_consecutive(paired)
        rates, servers = aligned("period", paired)
        rates = checks.as_vector(rates, "rates")
        checks.require_nonnegative(rates, "rates")
        staff = _as_staffing_levels(servers, len(rates))
        service, patience = convert_if_scipy(service, "service"), convert_if_scipy(patience, "patience")
        if not isinstance(service, PH):
            raise InvalidModelError(f"service must be a PH, such as exponential(2); got {service!r:.60}")
        is_exponential = isinstance(patience, PH) and without_unused_phases(patience).phases == 1
        if patience is not None and not is_exponential:
            raise InvalidModelError(
                f"patience must be exponential, as in exponential(2); got {patience!r:.60}"
            )
        if capacity is None or is_infinite(capacity):
            capacity = None
        else:
            min_capacity = max(int(staff.max()), 1)
            capacity = checks.as_count(capacity, "capacity, which counts those in service,", min_capacity)
        self._set(rates=rates, service=service, servers=staff, period=checks.as_positive(period, "period"))
        self._set(capacity=capacity, patience=patience)

    @property
    def offered_load(self) -> Array:
        """Each period's arrival rate times the mean service time, in Erlangs.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.TimeVaryingQueue([4, 10], qbd.exponential(2), [3, 6], period=10).offered_load.tolist()
        [2.0, 5.0]
        """
        return self.rates * self.service.mean()


def period_parameters_of(model: TimeVaryingModel) -> list[PeriodParameters]:
    service = without_unused_phases(model.service)
    return [
        PeriodParameters(rate, service, c)
        for rate, c in zip(model.rates.tolist(), model.servers.tolist(), strict=True)
    ]


def common_parameters_of(model: TimeVaryingModel) -> CommonParameters:
    abandon_rate = abandonment_rate(model.patience)
    return CommonParameters(model.period, model.capacity or math.inf, abandon_rate)


def as_start(start: Any, model: TimeVaryingModel) -> int | None:
    """The initial number in the system, or None for the periodic steady state."""
    if not isinstance(start, str):
        return as_number_in_system(start, "start", model.capacity)
    if start != "periodic":
        raise InvalidModelError(f'start must be a number of customers or "periodic"; got {start!r:.60}')
    require_stable(model)
    return None


def max_services_per_cycle(model: TimeVaryingModel) -> float:
    """The mean number of services per cycle in the periodic steady state, if the queue is never empty."""
    from scipy.linalg import expm

    service, staff = without_unused_phases(model.service), model.servers
    m = service.phases
    # The state is the phase of one busy server. A last entry counts its service completions.
    renewing = np.zeros((m + 1, m + 1))
    renewing[:m] = np.column_stack([service.T + np.outer(service.exit, service.alpha), service.exit])
    one_period = expm(renewing * model.period)
    # The mean numbers of servers in each phase are x A + b, where x holds them at the start of the cycle.
    A, b = np.eye(m, m + 1), np.zeros(m + 1)
    for before, now in zip(np.roll(staff, 1).tolist(), staff.tolist(), strict=True):
        staying = np.append(np.full(m, min(now / before, 1) if before else 1), 1)
        newcomers = max(now - before, 0) * np.append(service.alpha, 1)
        A, b = (A * staying) @ one_period, (b * staying + newcomers) @ one_period
    equations = np.column_stack([np.eye(m) - A[:, :m], np.ones(m)])
    x = np.linalg.lstsq(equations.T, np.append(b[:m], staff[-1]), rcond=None)[0]
    return float(x @ A[:, m] + b[m])


def require_stable(model: TimeVaryingModel) -> None:
    """Raise an error if the queue grows from cycle to cycle, so that there is no periodic steady state."""
    arrivals_per_cycle = float(model.rates.sum()) * model.period
    if arrivals_per_cycle and model.patience is None and (model.capacity is None or not model.servers.any()):
        services_per_cycle = max_services_per_cycle(model)
        load = round(arrivals_per_cycle / services_per_cycle, 12) if services_per_cycle else math.inf
        checks.require_stable(load, "the periodic queue", "add servers or patience, or give start=0")
