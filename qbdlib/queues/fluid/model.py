"""The validated parameters of a Markov-modulated fluid queue. This module imports no solver."""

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
    """One non-negative rate for each phase, from a vector or a single number."""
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
    """The parameters of a fluid queue. See `FluidQueue` for their meaning."""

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
                    f"{name} is 0 in every recurrent phase of Q, so no fluid passes through"
                )
        if capacity is not None:
            capacity = None if is_infinite(capacity) else checks.as_positive(capacity, "capacity")
        np.fill_diagonal(rates, -rates.sum(axis=1))
        self._set(Q=rates, capacity=capacity, stationary=theta, **flows)

    @property
    def load(self) -> float:
        """The mean inflow rate, divided by the mean outflow rate of a buffer that is never empty.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).load
        0.75
        """
        return float(self.stationary @ self.inflow / (self.stationary @ self.outflow))


def net_rates(queue: FluidModel) -> Array:
    """Inflow minus outflow in each phase. A difference due only to rounding, as in 3 * 0.1 - 0.3, is 0."""
    net = queue.inflow - queue.outflow
    return np.where(np.abs(net) <= 4 * EPS * queue.outflow, 0.0, net)


def require_stable_fluid(queue: FluidModel) -> None:
    """Raise an error if the buffer is infinite and the level has no stationary distribution."""
    if queue.capacity is None and (net_rates(queue) > 0) @ queue.stationary > 0:
        require_stable(queue.load, "the fluid queue", "a larger outflow or a capacity would make it stable")


def title(queue: FluidModel) -> str:
    capacity = "" if queue.capacity is None else f" and capacity {queue.capacity:.6g}"
    return f"fluid queue with {len(queue.Q):,} phase{'s' * (len(queue.Q) > 1)}{capacity}"
