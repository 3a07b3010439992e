"""What a buffer of fluid is: plain, checked data, which imports no solver."""

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._base import Immutable, Public
from qbdlib._checks import EPS, Array, require_stable
from qbdlib._labels import aligned
from qbdlib.chains.block_checks import checked_row
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.gth import stationary_vector
from qbdlib.queues.station.model import is_infinite


def _by_phase(given: ArrayLike, name: str, phases: int) -> Array:
    rates = checks.as_array(given, name)
    if rates.shape == (phases, phases) and phases > 1:
        raise InvalidModelError(
            f"{name} is a matrix, but must hold one rate for each phase; give its diagonal"
        )
    rates = np.full(phases, rates) if rates.ndim == 0 else checks.as_vector(rates, name)
    if len(rates) != phases:
        raise InvalidModelError(
            f"{name} has {len(rates)} rates, but Q has {phases} phases; give one each, or one for all"
        )
    if rates.min() < 0:
        raise InvalidModelError(
            f"{name} is {rates.min():.12g} in phase {rates.argmin()}, which is negative; the level falls "
            "where the outflow is larger than the inflow"
        )
    return rates


class FluidModel(Immutable, Public):
    """The parts of a `FluidQueue`, which describes them."""

    Q: Array
    inflow: Array
    outflow: Array
    capacity: float | None
    stationary: Array

    def __init__(
        self, Q: ArrayLike, inflow: ArrayLike, outflow: ArrayLike, capacity: float | None = None
    ) -> None:
        Q, inflow, outflow = aligned("phase", {"Q": Q, "inflow": inflow, "outflow": outflow})
        (rates,) = checked_row({"Q": checks.as_matrix(Q, "Q")}, "Q", False, (Q,))
        theta = stationary_vector(rates, "Q")
        flows = {"inflow": _by_phase(inflow, "inflow", len(rates))}
        flows["outflow"] = _by_phase(outflow, "outflow", len(rates))
        for name, flow in flows.items():
            if not theta @ flow > 0:
                raise InvalidModelError(
                    f"{name} is 0 in every phase that Q keeps returning to, so nothing passes through"
                )
        if capacity is not None:
            capacity = None if is_infinite(capacity) else checks.as_positive(capacity, "capacity")
        np.fill_diagonal(rates, -rates.sum(axis=1))
        self._set(Q=rates, capacity=capacity, stationary=theta, **flows)

    @property
    def load(self) -> float:
        """The mean inflow, over the mean outflow of a buffer that is never empty.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).load
        0.75
        """
        return float(self.stationary @ self.inflow / (self.stationary @ self.outflow))


def net_rates(buffer: FluidModel) -> Array:
    """Flows that differ by rounding alone, as 3 x 0.1 and 0.3 do, are equal."""
    net = buffer.inflow - buffer.outflow
    return np.where(np.abs(net) <= 4 * EPS * buffer.outflow, 0.0, net)


def require_draining(buffer: FluidModel) -> None:
    """Refuse a level that would grow without end."""
    if buffer.capacity is None and (net_rates(buffer) > 0) @ buffer.stationary > 0:
        require_stable(buffer.load, "the fluid queue", "a larger outflow or a capacity would make it stable")


def title(buffer: FluidModel) -> str:
    room = "" if buffer.capacity is None else f" and the capacity {buffer.capacity:.6g}"
    return f"fluid queue with {len(buffer.Q):,} phase{'s' * (len(buffer.Q) > 1)}{room}"
