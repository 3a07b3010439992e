"""Maximum likelihood estimation of a Markovian arrival process (MAP), by the EM algorithm and L-BFGS.

With M(x) = exp(D0 x) D1, the likelihood of the interarrival times is taken to be trace(M(x_1) ... M(x_n)).
The trace makes the sample cyclic: it ends in the phase in which it began. No phase can therefore be spent on
explaining only the start of the sample, and at a maximum the arrival rate equals the sample's. The product is
formed pairwise, in log2(n) array operations. Its gradient is found by going back down the same tree.

A rate times the derivative of the log-likelihood in that rate is the expected number of such transitions. The
derivative in a diagonal entry of D0 is the expected time in that phase. Their ratio is the EM update.

Each of several fixed initial guesses gets a few EM steps and then a few of L-BFGS. L-BFGS works in the
variables 2 sqrt(rate * time), in which the curvature is about 1. The best result is then optimized further.
"""

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.fitting.likelihood import (
    MIN_INTERARRIVAL_TIME,
    MatrixExponentials,
    as_durations,
    maximize_lbfgs,
    pool_observations,
    warn_if_too_short,
)
from qbdlib.processes import MAP, poisson

# Added to every rate, so that every phase stays reachable.
_MIN_RATE = 1e-12


@watched("fitting a MAP")
def fit_map(gaps: ArrayLike, phases: int) -> MAP:
    """Fit a MAP to successive interarrival times by maximum likelihood.

    The result is the best local maximum that the search finds. Its arrival rate is that of the data.

    Parameters
    ----------
    gaps : array_like
        The interarrival times, in order. If the timestamps are so coarse that several arrivals share one,
        the arrivals are first spread at random within the timestamps' resolution.
    phases : int
        The order; 1 gives a Poisson process.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> bursts = qbd.mmpp([[-0.1, 0.1], [0.1, -0.1]], [1, 9])
    >>> fit = qbd.fit_map(bursts.rvs(20_000, random_state=0), phases=2)
    >>> round(fit.rate), round(fit.autocorrelation(1), 1), round(bursts.autocorrelation(1), 1)
    (5, 0.3, 0.3)

    References
    ----------
    T. Rydén, "An EM algorithm for estimation in Markov-modulated Poisson processes", Computational
    Statistics & Data Analysis 21 (1996), 431-447.
    """
    values = as_durations(gaps, "gaps")
    m = checks.as_count(phases, "phases")
    rate = 1 / float(values.mean())
    if m == 1:
        return poisson(rate)
    need = 8 * m * m * (6 * len(values) + 15_000 + 2 * m)
    task = f"a fit of {m:,} phases to {len(values):,} interarrival times"
    checks.require_memory(need, task, "use fewer of either")
    jittered = _jitter_ties(values)
    warn_if_too_short(jittered, MIN_INTERARRIVAL_TIME, "interarrival times")
    likelihood = _CyclicLikelihood(jittered)
    starts = _initial_guesses(likelihood.x[likelihood.index], m)
    guesses = counted(starts, "initial guesses", len(starts))
    candidates = [likelihood.maximize(start, 8, 12) for start in guesses]
    _, best = max(candidates, key=lambda candidate: candidate[0])
    hidden, events = likelihood.maximize(best, 2, 200)[1]
    scale = rate / MAP.from_parts(hidden, events).rate
    return MAP.from_parts(hidden * scale, events * scale)


def log_likelihood(process: MAP, gaps: Array) -> float:
    """The log-likelihood that `fit_map` maximizes, with time in units of the mean interarrival time."""
    rates = np.array([process.D0 * (1 - np.eye(process.phases)), process.D1])
    return _CyclicLikelihood(_jitter_ties(gaps)).evaluate(rates * gaps.mean())[0]


def timestamp_resolution(interarrival_times: Array) -> float:
    """The resolution of the timestamps, if it is so coarse that arrivals share a timestamp; otherwise 0."""
    resolution = float(interarrival_times[interarrival_times > 1e-9 * interarrival_times.mean()].min())
    steps = interarrival_times / resolution
    return resolution if steps.min() < 0.5 and np.quantile(np.abs(steps - steps.round()), 0.9) < 0.01 else 0.0


def _jitter_ties(interarrival_times: Array) -> Array:
    """The interarrival times after uniform jitter within the timestamps' resolution, with a fixed seed."""
    if not (resolution := timestamp_resolution(interarrival_times)):
        return interarrival_times
    jitter = resolution * np.random.default_rng(0).random(len(interarrival_times) + 1)
    times = np.r_[0, interarrival_times.cumsum()] + jitter
    return np.diff(np.sort(times))


class _CyclicLikelihood:
    """The cyclic likelihood of a sample, as a function of `rates` = [D0 without its diagonal, D1].

    Time is in units of the mean interarrival time.
    """

    def __init__(self, interarrival_times: Array) -> None:
        from scipy import sparse

        self.x, self.index = pool_observations(interarrival_times, MIN_INTERARRIVAL_TIME)
        n = len(interarrival_times)
        self._bin_membership = sparse.csc_array((np.ones(n), (self.index, np.arange(n))))
        self._counts = np.bincount(self.index)

    def evaluate(self, rates: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient with D0's diagonal fixed, and the expected time per phase."""
        hidden, events = rates
        exponentials = MatrixExponentials(hidden - np.diag(rates.sum(axis=(0, 2))), self.x)
        factors = exponentials.values @ events
        scales = factors.sum(axis=(1, 2), keepdims=True)
        value, grad_each = _log_trace_of_product((factors / scales).take(self.index, axis=0))
        value += self._counts @ (np.log(scales.ravel()) - exponentials.decay * self.x)
        grad_by_bin = np.asarray(self._bin_membership @ grad_each.reshape(len(grad_each), -1))
        grad_factors = grad_by_bin.reshape(factors.shape).transpose(0, 2, 1) / scales
        grad_D0 = exponentials.gradient(grad_factors @ events.T)
        grad_D1 = (exponentials.values.transpose(0, 2, 1) @ grad_factors).sum(axis=0)
        return value, np.array([grad_D0, grad_D1]), grad_D0.diagonal()[:, None] + 1e-100

    def maximize(self, rates: Array, em_steps: int, lbfgs_steps: int) -> tuple[float, Array]:
        """The log-likelihood and the rates after some EM steps followed by some L-BFGS steps."""
        m = rates.shape[1]
        free = np.array([1 - np.eye(m), np.ones((m, m))])
        for _ in range(em_steps):
            _, gradient, times = self.evaluate(rates)
            rates = free * (rates * gradient / times + _MIN_RATE)
        unit = free / (2 * np.sqrt(np.maximum(times, 1e-9)))

        def unpack(point: Array) -> Array:
            return np.asarray((unit * point.reshape(unit.shape)) ** 2 + _MIN_RATE * free)

        def objective(point: Array) -> tuple[float, Array]:
            value, gradient, times = self.evaluate(unpack(point))
            return value, 2 * point * (unit**2 * (gradient - times)).ravel()

        start = np.sqrt(rates) / np.where(free, unit, 1)
        value, point = maximize_lbfgs(objective, start.ravel(), lbfgs_steps, 0.2)
        return value, unpack(point)


def _log_trace_of_product(factors: Array) -> tuple[float, Array]:
    """The log of the trace of a matrix product, and the transpose of its gradient in each factor."""
    m, value, tree = factors.shape[1], 0.0, []
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        products = factors[0:paired:2] @ factors[1::2]
        scales = (products.reshape(-1, m * m) @ np.ones(m * m))[:, None, None]
        products /= scales
        value += np.log(scales).sum()
        tree.append((factors, scales))
        factors = np.concatenate([products, factors[paired:]]) if paired < len(factors) else products
    trace = factors[0].trace()
    others = np.eye(m)[None] / trace  # for each factor, the cyclic product of all the others
    for factors, scales in reversed(tree):
        paired, outer = 2 * len(scales), others[: len(scales)] / scales
        below = np.empty_like(factors)
        np.matmul(factors[1::2], outer, out=below[0:paired:2])
        np.matmul(outer, factors[0:paired:2], out=below[1::2])
        below[paired:] = others[len(scales) :]
        others = below
    return float(value + np.log(trace)), others


def _initial_guesses(x: Array, m: int) -> list[Array]:
    """Initial rates for the search, given the interarrival times x and the order m.

    Four guesses assign each interarrival time to a phase by a moving average over 1, 10 or 100 of them. The
    last is close to an Erlang renewal process, for regular arrivals.
    """
    starts = []
    for window, by_quantile in (1, False), (10, False), (10, True), (100, True):
        width = min(window, len(x))
        log_average = np.log(np.convolve(np.r_[x, x[: width - 1]], np.ones(width) / width, "valid"))
        edges = np.quantile(log_average, np.linspace(0, 1, m + 1) if by_quantile else [0.02, 1])
        boundaries = edges if by_quantile else np.linspace(edges[0], edges[1], m + 1)
        phase = np.searchsorted(boundaries[1:-1], log_average)
        transitions = np.bincount(phase * m + np.roll(phase, -1), minlength=m * m).reshape(m, m) + 1 / m
        prior_times = np.exp(np.quantile(log_average, np.linspace(0, 1, m)))
        time_in_phase = np.bincount(phase, x, m) + prior_times
        events = transitions / time_in_phase[:, None]
        starts.append(np.array([0.1 * events * (1 - np.eye(m)), events]))
    erlang_rates = np.array([np.eye(m, k=1), np.eye(m, k=1 - m)])
    starts.append(m * erlang_rates + 0.05 * np.array([1 - np.eye(m), np.ones((m, m))]))
    return starts
