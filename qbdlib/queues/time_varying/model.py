"""What a day is: periods of equal length, each with its arrival rate and its staff. It imports no solver."""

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
from qbdlib.processes.general.from_scipy import recognised
from qbdlib.processes.recurrent_phases import essential
from qbdlib.queues.station.model import as_present, is_infinite

Start: TypeAlias = int | Literal["periodic"]


class Stage(NamedTuple):
    """What holds during one period."""

    rate: float
    service: PH
    servers: int


class Rules(NamedTuple):
    """What holds all day: a period's length, the capacity, which may be inf, and the rate of giving up."""

    length: float
    capacity: float
    abandon_rate: float


def _as_staff(servers: ArrayLike, periods: int) -> NDArray[np.int64]:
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
    """The parts of a `TimeVaryingQueue`, which describes them."""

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
        staff = _as_staff(servers, len(rates))
        service, patience = recognised(service, "service"), recognised(patience, "patience")
        if not isinstance(service, PH):
            raise InvalidModelError(f"service must be a PH, such as exponential(2); got {service!r:.60}")
        if patience is not None and not (isinstance(patience, PH) and essential(patience).phases == 1):
            raise InvalidModelError(
                f"patience must be exponential, as in exponential(2); got {patience!r:.60}"
            )
        if capacity is None or is_infinite(capacity):
            capacity = None
        else:
            least = max(int(staff.max()), 1)
            capacity = checks.as_count(capacity, "capacity, which counts those in service,", least)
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


def stages_of(day: TimeVaryingModel) -> list[Stage]:
    service = essential(day.service)
    return [Stage(rate, service, c) for rate, c in zip(day.rates.tolist(), day.servers.tolist(), strict=True)]


def rules_of(day: TimeVaryingModel) -> Rules:
    abandon_rate = 0.0 if day.patience is None else 1 / day.patience.mean()
    return Rules(day.period, day.capacity or math.inf, abandon_rate)


def as_start(start: Any, day: TimeVaryingModel) -> int | None:
    """The number present at first, or None for a periodic day."""
    if not isinstance(start, str):
        return as_present(start, "start", day.capacity)
    if start != "periodic":
        raise InvalidModelError(f'start must be a number of customers or "periodic"; got {start!r:.60}')
    require_stable(day)
    return None


def most_served(day: TimeVaryingModel) -> float:
    """The services that begin in a day, in the long run, if the line never empties."""
    from scipy.linalg import expm

    service, staff = essential(day.service), day.servers
    m = service.phases
    # One busy server's phase, and a last entry that counts the services which it finishes.
    renewing = np.zeros((m + 1, m + 1))
    renewing[:m] = np.column_stack([service.T + np.outer(service.exit, service.alpha), service.exit])
    one_period = expm(renewing * day.period)
    # The servers in each phase are x A + b, where x is their value when the day begins.
    A, b = np.eye(m, m + 1), np.zeros(m + 1)
    for before, now in zip(np.roll(staff, 1).tolist(), staff.tolist(), strict=True):
        staying = np.append(np.full(m, min(now / before, 1) if before else 1), 1)
        newcomers = max(now - before, 0) * np.append(service.alpha, 1)
        A, b = (A * staying) @ one_period, (b * staying + newcomers) @ one_period
    equations = np.column_stack([np.eye(m) - A[:, :m], np.ones(m)])
    x = np.linalg.lstsq(equations.T, np.append(b[:m], staff[-1]), rcond=None)[0]
    return float(x @ A[:, m] + b[m])


def require_stable(day: TimeVaryingModel) -> None:
    """Refuse a day after which the line is longer every time."""
    from qbdlib import _checks

    arriving = float(day.rates.sum()) * day.period
    if arriving and day.patience is None and (day.capacity is None or not day.servers.any()):
        served = most_served(day)
        load = round(arriving / served, 12) if served else math.inf
        _checks.require_stable(load, "the periodic day", "add servers or patience, or give start=0")
