"""Extensions of the paper: any number of service states, and lost jobs that also change the state."""

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib.chains.block_elimination import LevelBlocks
from qbdlib.chains.stationary import StationaryDistribution, solve_finite
from qbdlib.processes import MAP


def modulated(rates: ArrayLike, switching: ArrayLike) -> MAP:
    """Markov-modulated exponential service. After each service, the state changes by `switching`."""
    service_rates = checks.as_vector(rates, "rates")
    P = checks.as_matrix(switching, "switching", (len(service_rates), len(service_rates)))
    checks.require_row_sums(P.sum(axis=1), 1, checks.row_sum_tolerance(switching), "switching")
    return MAP(-np.diag(service_rates), service_rates[:, None] * P)


def data_processor(
    rate: float, rates: ArrayLike, switching: ArrayLike, capacity: int
) -> StationaryDistribution:
    """The stationary distribution when every arrival, even a lost one, draws the next job type.

    A state lists the type of each job in the system, oldest first, and then the type of the latest arrival.
    The state space therefore grows exponentially with the capacity.
    """
    events, N = modulated(rates, switching).D1, checks.as_count(capacity, "capacity")
    service_rates, m = events.sum(axis=1, keepdims=True), len(events)
    entries = min(m ** (2 * N + 2), 10**200)
    checks.require_memory(80.0 * entries, f"the types of {N} jobs", "use a smaller capacity")
    arrive = checks.as_positive(rate, "rate") * events / service_rates
    join = (arrive[:, :, None] * np.eye(m)).reshape(m, -1)
    local = [*(np.zeros((m ** (n + 1),) * 2) for n in range(N)), np.kron(np.eye(m**N), arrive)]
    down = [np.kron(service_rates, np.eye(m ** (n + 1))) for n in range(N)]
    up = [np.kron(np.eye(m**n), join) for n in range(N)]
    return solve_finite(LevelBlocks(*([block.astype(float) for block in part] for part in (down, local, up))))
