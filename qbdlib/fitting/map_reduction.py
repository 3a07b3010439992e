"""Order reduction of a very large MAP, by aggregating its phases and then Gauss-Newton fitting.

Phases with similar futures are aggregated. They are compared by the mean time to the next arrival, and by the
expected excess of arrivals over each of several time horizons. Aggregation preserves the arrival rate, but no
other statistic. The rates of the aggregated MAP are then changed as little as possible, until it matches the
first three moments and the lag-1 correlation exactly, and the statistics below approximately.

Besides the moments of the interarrival time, a queue is sensitive to the index of dispersion for counts (IDC)
over short and long horizons. The dispersion used here is that of the count over a random time. For the
horizon 1 / s it is computed from the resolvent (s I - D)^-1. Long lulls and long bursts both increase it, but
only bursts build a queue. Each horizon therefore has a second statistic, the tilted dispersion, which gives
more weight to high counts. It comes from the generating function of the count at a point above 1.

Throughout, the unit of time is the mean interarrival time.

References
----------
A. Horvath, G. Horvath and M. Telek, "A joint moments based analysis of networks of MAP/MAP/1 queues",
Performance Evaluation 67 (2010), 759-778.

W. Whitt and W. You, "A robust queueing network analyzer based on indices of dispersion", Naval Research
Logistics 69 (2022), 36-56.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import off_diagonal, stationary_vector
from qbdlib.numerics.tolerances import ACCURACY_FLOOR
from qbdlib.processes import MAP

MOMENT_STATISTICS = 4
"""The statistics begin with the rate, two more moments and E X_0 X_1. Two for each horizon follow."""

# The ratio of successive horizons, and the horizon that stands for infinity.
_HORIZON_RATIO, _INFINITE_HORIZON = 5.0, 1e8
# Horizons are added until the dispersion is within this relative distance of its limit.
_MAX_HORIZONS, _DISPERSION_LIMIT_TOLERANCE = 11, 0.02
# The tilt is halved until the tilted mean is below this, and so far from diverging.
_MAX_TILTED_MEAN = 5


class SparseMAP(NamedTuple):
    """A MAP with sparse matrices: D0 without its diagonal, D1, and the stationary phase distribution."""

    hidden: Any
    events: Any
    stationary: Array


def _lu_solver(matrix: Any) -> Callable[[Array], Array]:
    return splu(sparse.csc_array(matrix), diag_pivot_thresh=0).solve


def _interarrival_moments(theta: Array, events: Any, solve_D0: Callable[[Array], Array]) -> Array:
    """The arrival rate, and its products with E X^2 / 2, E X^3 / 6 and E X_0 X_1.

    `solve_D0` multiplies a column by (-D0)^-1.
    """
    ones = np.ones(len(theta))
    mean_times = solve_D0(ones)
    return np.array([events @ ones, mean_times, solve_D0(mean_times), solve_D0(events @ mean_times)]) @ theta


class Horizon(NamedTuple):
    """A discount rate s and a tilt x.

    The tilted mean is E[(1 + x)^N(t) exp(-x t)], where N counts arrivals and t is exponential with rate s.
    """

    discount: float
    tilt: float

    def tilted_dispersion(self, mean: float) -> tuple[float, float]:
        """The tilted dispersion, and its derivative in `mean`, which is the tilted mean divided by s."""
        s, x = self
        return 2 * (s - 1 / mean) / x**2, 2 / (x * mean) ** 2


def target_statistics(large: SparseMAP) -> tuple[list[Horizon], Array, Array]:
    """The horizons, the statistics to be matched, and a row of clustering features for each phase."""
    hidden, events, theta = large
    rates, ones = events.sum(axis=1), np.ones(len(theta))
    minus_D0 = sparse.diags_array(hidden.sum(axis=1) + rates) - hidden

    def excess_arrivals(s: float) -> tuple[Array, float]:
        """The discounted excess of future arrivals over their mean, from each phase; and the dispersion."""
        excess = _lu_solver(minus_D0 - events + sparse.diags_array(s * ones))(rates - 1)
        excess -= theta @ excess
        return excess, 1 + 2 * theta @ (events @ excess)

    def tilted(s: float, dispersion: float) -> tuple[Horizon, float]:
        """A horizon with a strong tilt that keeps the tilted mean moderate, and its tilted dispersion."""
        x = np.sqrt(s / dispersion)
        while True:
            means = _lu_solver(minus_D0 - (1 + x) * events + sparse.diags_array((s + x) * ones))(ones)
            if means.min() > 0 and s * theta @ means < _MAX_TILTED_MEAN:
                return Horizon(s, x), Horizon(s, x).tilted_dispersion(float(theta @ means))[0]
            x /= 2

    solve_D0 = _lu_solver(minus_D0)
    total_excess, limit = excess_arrivals(1 / _INFINITE_HORIZON)
    horizons, targets, excesses = [], [*_interarrival_moments(theta, events, solve_D0)], [total_excess]
    for step in counted(range(_MAX_HORIZONS), "horizons"):
        s = _HORIZON_RATIO**-step
        horizon_excess, dispersion = excess_arrivals(s)
        horizon, tilted_dispersion = tilted(s, dispersion)
        horizons.append(horizon)
        excesses.append(horizon_excess)
        targets += [dispersion, tilted_dispersion]
        if step > 1 and abs(dispersion / limit - 1) < _DISPERSION_LIMIT_TOLERANCE:
            break
    scaled_excesses = [y / np.sqrt(theta @ y**2 + ACCURACY_FLOOR) for y in excesses]
    features = [np.log(solve_D0(ones)), *scaled_excesses]
    return horizons, np.array(targets), np.column_stack(features)


def statistics_and_jacobian(blocks: Array, horizons: list[Horizon]) -> tuple[Array, Array, Array]:
    """The statistics of a small MAP, their derivatives in each of its rates, and its stationary vector."""
    hidden, D1 = blocks
    size, rates = len(D1), D1.sum(axis=1)
    ones, theta = np.ones(size), stationary_vector(hidden + D1)
    D0 = hidden - np.diag(hidden.sum(axis=1) + rates)
    N, rate = np.linalg.inv(-D0), theta @ rates
    centring = theta - D0 - D1  # nonsingular, and equal to -D on vectors with stationary mean 0
    mean_times, left = N @ ones, theta @ N

    # The differential of a statistic is d(theta) . grad_theta, plus the sums over all entries of
    # d(D0) * grad_D0 and d(D1) * grad_D1.
    grad_theta = [rates, mean_times, N @ mean_times, N @ D1 @ mean_times]
    grad_D0 = [
        0 * D0,
        np.outer(left, mean_times),
        np.outer(left, N @ mean_times) + np.outer(left @ N, mean_times),
        np.outer(left, grad_theta[3]) + np.outer(left @ D1 @ N, mean_times),
    ]
    grad_D1 = [np.outer(theta, ones), 0 * D1, 0 * D1, np.outer(left, mean_times)]
    values = list(_interarrival_moments(theta, D1, N.dot))
    for horizon in horizons:
        s, x = horizon
        discounted = np.linalg.inv(centring + s * np.eye(size))
        before, after = (theta @ D1 - rate * theta) @ discounted, discounted @ (rates - rate)
        values.append(1 + 2 * theta @ D1 @ after)
        grad_theta.append(2 * (D1 @ after - rate * after))
        grad_D0.append(2 * np.outer(before, after))
        grad_D1.append(grad_D0[-1] + 2 * (np.outer(theta, after) + before[:, None]))
        tilted = np.linalg.inv((s + x) * np.eye(size) - D0 - (1 + x) * D1)
        means = tilted.sum(axis=1)
        value, slope = horizon.tilted_dispersion(theta @ means)
        values.append(value if means.min() > 0 else np.inf)
        grad_theta.append(slope * means)
        grad_D0.append(slope * np.outer(theta @ tilted, means))
        grad_D1.append((1 + x) * grad_D0[-1])
    through_theta = theta[:, None] * np.linalg.solve(centring, np.transpose(grad_theta)).T[:, None, :]
    jacobian = np.stack([grad_D0, grad_D1], axis=1) + through_theta[:, None]
    on_diagonal = jacobian[:, 0].diagonal(axis1=1, axis2=2)  # each rate is subtracted from D0's diagonal
    return np.array(values), jacobian - on_diagonal[:, None, :, None], theta


# The residuals that are accepted when fitting the moments alone, and together with the dispersions.
_MOMENT_TOLERANCE, _DISPERSION_TOLERANCE = 1e-10, 5e-3
# The weights of the time to the next arrival that are tried in clustering. Each horizon has weight 1.
_NEXT_ARRIVAL_WEIGHTS = 0.4, 0.8, 1.5, 2.5, 4.0
# The damping of a Gauss-Newton step, for a dispersion and for a moment.
_DAMPING = 1e-2, 1e-5
# The weight of a moment in the norm of the residuals. A dispersion has weight 1.
_MOMENTS_WEIGHT = 5
_MAX_STEPS, _MAX_HALVINGS = 40, 6
# The largest change in the logarithm of a rate in one step.
_MAX_LOG_STEP = 0.7
_MAX_ORDER_DOUBLINGS = 3


def _cluster_phases(features: Array, theta: Array, count: int) -> Any:
    """A sparse 0-1 matrix that assigns the phases to at most `count` clusters.

    The method is principal direction divisive partitioning. The cluster with the largest weighted scatter
    along its first principal axis is split at its centroid, across that axis.
    """

    def bisection(members: Any) -> tuple[float, Any, Any]:
        weights = theta[members]
        centred = features[members] - weights @ features[members] / weights.sum()
        eigenvalues, axes = np.linalg.eigh(centred.T * weights @ centred)
        side = centred @ axes[:, -1] > 0
        return float(eigenvalues[-1]) * (side.any() and not side.all()), members, side

    clusters = [bisection(np.flatnonzero(theta > ACCURACY_FLOOR))]
    while len(clusters) < count:
        clusters.sort(key=lambda cluster: cluster[0])
        if clusters[-1][0] < _MOMENT_TOLERANCE**2:
            break
        _, members, side = clusters.pop()
        clusters += [bisection(members[side]), bisection(members[~side])]
    phases = np.concatenate([members for _, members, _ in clusters])
    labels = np.repeat(np.arange(len(clusters)), [len(members) for _, members, _ in clusters])
    return sparse.csr_array((np.ones(len(phases)), (phases, labels)), shape=(len(theta), len(clusters)))


class _Linearization(NamedTuple):
    """The residuals of a small MAP, their weighted norm, and the Gauss-Newton step in its log-rates."""

    residuals: Array
    norm: float
    step: Array


def _linearize(blocks: Array, horizons: list[Horizon], targets: Array) -> _Linearization:
    """The residuals at `blocks`, and the damped Gauss-Newton step of least weighted norm."""
    values, jacobian, theta = statistics_and_jacobian(blocks, horizons)
    if np.isinf(values).any():
        return _Linearization(values, np.inf, 0 * blocks)
    # In a queue the variability of arrivals adds to that of service, so a small dispersion needs only a small
    # absolute error. Hence the arcsinh, which is linear near 0 and logarithmic far from it.
    is_dispersion = np.arange(len(targets)) >= MOMENT_STATISTICS
    unit = np.where(is_dispersion, 1.5, 1)
    residuals = np.arcsinh(values / unit) - np.arcsinh(targets / unit)
    jacobian = (jacobian * (blocks > 0)).reshape(len(targets), -1) / np.hypot(values, unit)[:, None]
    # The step minimizes the sum of sqrt(theta) * rate * (relative change)^2, so rare phases change more.
    costs = np.broadcast_to(np.sqrt(theta)[:, None], blocks.shape).ravel()
    damping = np.where(is_dispersion, *_DAMPING) * is_dispersion.any()
    gram = jacobian * (blocks.ravel() / costs) @ jacobian.T + np.diag(damping)
    step = -np.linalg.lstsq(gram, residuals, rcond=1e-13)[0] @ jacobian / costs
    norm = float(np.linalg.norm(np.where(is_dispersion, 1, _MOMENTS_WEIGHT) * residuals))
    return _Linearization(residuals, norm, step.reshape(blocks.shape))


def _gauss_newton(
    blocks: Array, horizons: list[Horizon], targets: Array, tolerance: float
) -> tuple[Array, bool]:
    """The rates after Gauss-Newton iteration with step halving, and whether they meet the targets."""
    fit = _linearize(blocks, horizons, targets)
    for _ in range(_MAX_STEPS):
        if np.abs(fit.residuals).max() <= tolerance:
            return blocks, True
        for halvings in range(_MAX_HALVINGS):
            trial = blocks * np.exp(_MAX_LOG_STEP * np.tanh(fit.step / 2**halvings / _MAX_LOG_STEP))
            if (better := _linearize(trial, horizons, targets)).norm < fit.norm:
                break
        else:
            break
        blocks, fit = trial, better
    return blocks, False


def _aggregated_rates(large: SparseMAP, membership: Any) -> Array:
    """The off-diagonal part of D0, and D1, of the MAP whose phases are the clusters."""
    flows = membership.T * large.stationary
    hidden, events = ((flows @ part @ membership).toarray() for part in (large.hidden, large.events))
    return np.asarray(np.array([off_diagonal(hidden), events]) / flows.sum(axis=1)[:, None])


def reduced_maps(large: SparseMAP, phases: int) -> list[MAP]:
    """Several small MAPs that approximate `large`.

    They match the same statistics, but their clusterings weight the near and the distant future differently.
    They have the given number of phases, or up to eight times as many if that is needed to match the moments.
    """
    rate = float(large.stationary @ large.events.sum(axis=1))
    large = SparseMAP(large.hidden / rate, large.events / rate, large.stationary)
    horizons, targets, features = target_statistics(large)
    for doublings in range(_MAX_ORDER_DOUBLINGS + 1):
        reduced = []
        for weight in _NEXT_ARRIVAL_WEIGHTS:
            weighted = features * np.append(weight, np.ones(len(horizons) + 1))
            membership = _cluster_phases(weighted, large.stationary, phases * 2**doublings)
            blocks = _aggregated_rates(large, membership)
            blocks, _ = _gauss_newton(blocks, horizons, targets, _DISPERSION_TOLERANCE)
            blocks, is_matched = _gauss_newton(blocks, [], targets[:MOMENT_STATISTICS], _MOMENT_TOLERANCE)
            if is_matched:
                reduced.append(MAP.from_parts(*(blocks * rate / MAP.from_parts(*blocks).rate)))
        if 2 * len(reduced) > len(_NEXT_ARRIVAL_WEIGHTS):
            return reduced
    raise ConvergenceError(
        f"no process of up to {phases * 2**_MAX_ORDER_DOUBLINGS} phases was found to match the moments of "
        "the departure process; call simulate()"
    )
