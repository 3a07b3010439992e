"""Maximum likelihood for Markovian arrival processes.

With M(x) = exp(D0 x) D1, the likelihood of the gaps is taken as trace(M(x_1) ... M(x_n)): the log is closed
into a ring. So no phase can serve for its opening alone, and at a maximum the rate is the log's own. The
product is formed pair by pair, in log2(n) array operations, and its gradient by the same tree backwards.

A rate times its derivative is the expected number of such moves, and the derivative in a diagonal entry of
D0 is the expected time in that phase; their ratio is the EM step. Several fixed starts get a few EM steps
each, then L-BFGS in 2 sqrt(rate * time), where the curvature is about 1; the best goes on.
"""

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.fitting.likelihood import SHORTEST_GAP, Exponentials, as_durations, climb, pool, warn_if_too_short
from qbdlib.processes import MAP, poisson

_LEAST_RATE = 1e-12  # keeps every phase within reach


@watched("fitting a MAP")
def fit_map(gaps: ArrayLike, phases: int) -> MAP:
    """The most likely MAP of this order that the search finds; it has the rate of the successive `gaps`.

    Parameters
    ----------
    gaps : array_like
        The times between arrivals, in their order. If a coarse clock has given several arrivals one time,
        they are first spread over their tick.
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
    checks.require_memory(need, f"a fit of {m:,} phases to {len(values):,} gaps", "use fewer of either")
    spread = _spread_ties(values)
    warn_if_too_short(spread, SHORTEST_GAP, "gaps")
    ring = _Ring(spread)
    starts = _starts(ring.x[ring.index], m)
    tried = [ring.improve(start, 8, 12) for start in counted(starts, "starts", len(starts))]
    hidden, events = ring.improve(max(tried, key=lambda found: found[0])[1], 2, 200)[1]
    scale = rate / MAP.from_parts(hidden, events).rate
    return MAP.from_parts(hidden * scale, events * scale)


def log_likelihood(process: MAP, gaps: Array) -> float:
    """What `fit_map` maximises, with time in units of the mean gap."""
    rates = np.array([process.D0 * (1 - np.eye(process.phases)), process.D1])
    return _Ring(_spread_ties(gaps)).score(rates * gaps.mean())[0]


def clock_tick(gaps: Array) -> float:
    """The step of a clock so coarse that arrivals share a time, or 0."""
    tick = float(gaps[gaps > 1e-9 * gaps.mean()].min())
    steps = gaps / tick
    return tick if steps.min() < 0.5 and np.quantile(np.abs(steps - steps.round()), 0.9) < 0.01 else 0.0


def _spread_ties(gaps: Array) -> Array:
    """The gaps after each arrival is put at a random place in its tick, the same on every call."""
    if not (tick := clock_tick(gaps)):
        return gaps
    times = np.r_[0, gaps.cumsum()] + tick * np.random.default_rng(0).random(len(gaps) + 1)
    return np.diff(np.sort(times))


class _Ring:
    """The likelihood, of `rates` = [D0 without its diagonal, D1] in units of the mean gap."""

    def __init__(self, gaps: Array) -> None:
        from scipy import sparse

        self.x, self.index = pool(gaps, SHORTEST_GAP)
        self._members = sparse.csc_array((np.ones(len(gaps)), (self.index, np.arange(len(gaps)))))
        self._counts = np.bincount(self.index)

    def score(self, rates: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient in each rate alone, and the expected time in each phase."""
        hidden, events = rates
        flow = Exponentials(hidden - np.diag(rates.sum(axis=(0, 2))), self.x)
        steps = flow.values @ events
        sizes = steps.sum(axis=(1, 2), keepdims=True)
        value, by_factor = _log_trace((steps / sizes).take(self.index, axis=0))
        value += self._counts @ (np.log(sizes.ravel()) - flow.decay * self.x)
        by_steps = np.asarray(self._members @ by_factor.reshape(len(by_factor), -1)).reshape(steps.shape)
        by_steps = by_steps.transpose(0, 2, 1) / sizes
        by_hidden = flow.gradient(by_steps @ events.T)
        by_events = (flow.values.transpose(0, 2, 1) @ by_steps).sum(axis=0)
        return value, np.array([by_hidden, by_events]), by_hidden.diagonal()[:, None] + 1e-100

    def improve(self, rates: Array, em_steps: int, climb_steps: int) -> tuple[float, Array]:
        m = rates.shape[1]
        free = np.array([1 - np.eye(m), np.ones((m, m))])
        for _ in range(em_steps):
            _, gradient, times = self.score(rates)
            rates = free * (rates * gradient / times + _LEAST_RATE)
        unit = free / (2 * np.sqrt(np.maximum(times, 1e-9)))

        def unpack(point: Array) -> Array:
            return np.asarray((unit * point.reshape(unit.shape)) ** 2 + _LEAST_RATE * free)

        def objective(point: Array) -> tuple[float, Array]:
            value, gradient, times = self.score(unpack(point))
            return value, 2 * point * (unit**2 * (gradient - times)).ravel()

        start = np.sqrt(rates) / np.where(free, unit, 1)
        value, point = climb(objective, start.ravel(), climb_steps, 0.2)
        return value, unpack(point)


def _log_trace(factors: Array) -> tuple[float, Array]:
    """The log of the trace of a product, and the transpose of its gradient in each factor."""
    m, value, tree = factors.shape[1], 0.0, []
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        products = factors[0:paired:2] @ factors[1::2]
        sizes = (products.reshape(-1, m * m) @ np.ones(m * m))[:, None, None]
        products /= sizes
        value += np.log(sizes).sum()
        tree.append((factors, sizes))
        factors = np.concatenate([products, factors[paired:]]) if paired < len(factors) else products
    trace = factors[0].trace()
    rest = np.eye(m)[None] / trace  # the product of the rest of the ring
    for factors, sizes in reversed(tree):
        paired, outer = 2 * len(sizes), rest[: len(sizes)] / sizes
        below = np.empty_like(factors)
        np.matmul(factors[1::2], outer, out=below[0:paired:2])
        np.matmul(outer, factors[0:paired:2], out=below[1::2])
        below[paired:] = rest[len(sizes) :]
        rest = below
    return float(value + np.log(trace)), rest


def _starts(x: Array, m: int) -> list[Array]:
    """Guesses that class each gap by the pace over a run of 1, 10 or 100 gaps, and one for regular gaps."""
    starts = []
    for run, ranked in (1, False), (10, False), (10, True), (100, True):
        width = min(run, len(x))
        pace = np.log(np.convolve(np.r_[x, x[: width - 1]], np.ones(width) / width, "valid"))
        cuts = np.quantile(pace, np.linspace(0, 1, m + 1) if ranked else [0.02, 1])
        phase = np.searchsorted((cuts if ranked else np.linspace(cuts[0], cuts[1], m + 1))[1:-1], pace)
        moves = np.bincount(phase * m + np.roll(phase, -1), minlength=m * m).reshape(m, m) + 1 / m
        events = moves / (np.bincount(phase, x, m) + np.exp(np.quantile(pace, np.linspace(0, 1, m))))[:, None]
        starts.append(np.array([0.1 * events * (1 - np.eye(m)), events]))
    line = np.array([np.eye(m, k=1), np.eye(m, k=1 - m)])
    starts.append(m * line + 0.05 * np.array([1 - np.eye(m), np.ones((m, m))]))
    return starts
