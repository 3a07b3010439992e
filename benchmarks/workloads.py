"""What is timed. Every call builds its model anew."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import qbdlib as qbd
from qbdlib.papers import yen

LEVELS = 100
SOJOURNS = list(range(1, 21))


class Row(NamedTuple):
    """Without peers, `ours(build())` is timed. With them, each side is timed on the same `build()`.

    The ratio is against the fastest peer whose answer is within `agreement` of ours.
    """

    build: Callable[[], Any]
    ours: Callable[[Any], Any]
    peers: tuple[str, ...] = ()
    """Names of functions in `peers`, each of which begins with its library."""
    times_faster: float = 0
    seconds: float = np.inf
    megabytes: float = np.inf
    agreement: float = 1e-6
    accurate: Callable[[Any, Any], bool] = lambda model, answer: True


class Plain(NamedTuple):
    """A queue as bare arrays, from which each library builds its own model."""

    D0: np.ndarray
    D1: np.ndarray
    alpha: np.ndarray
    T: np.ndarray
    servers: int
    capacity: int | None
    arrival_rate: float

    def queue(self) -> qbd.Queue:
        service = qbd.exponential(-self.T[0, 0]) if len(self.T) == 1 else qbd.PH(self.alpha, self.T)
        return qbd.Queue(qbd.MAP(self.D0, self.D1), service, self.servers, self.capacity)


def plain(build: Callable[..., qbd.Queue], *arguments: Any) -> Callable[[], Plain]:
    def arrays() -> Plain:
        queue = build(*arguments)
        parts = queue.arrivals.D0, queue.arrivals.D1, queue.service.alpha, queue.service.T
        return Plain(*map(np.array, parts), queue.servers, queue.capacity, queue.arrivals.rate)

    return arrays


def mean(queue: qbd.Queue) -> float:
    return queue.solve().number_in_system.mean()


def plain_mean(model: Plain) -> float:
    return mean(model.queue())


def first_levels(queue: qbd.Queue) -> np.ndarray:
    return queue.solve().number_in_system.pmf(range(LEVELS))


def abandonment_and_waits(queue: qbd.Queue) -> tuple[float, np.ndarray]:
    solution = queue.solve()
    return solution.abandon_probability, solution.waiting_time.sf(np.linspace(0, 0.45, 20))


def call_centre(rate: float, service: qbd.PH, agents: int) -> qbd.Queue:
    return qbd.Queue(qbd.poisson(rate), service, agents, patience=qbd.exponential(0.5))


def bursty(n: int, load: float = 0.85) -> qbd.Queue:
    arrivals = yen.arrivals(0.75)
    return qbd.Queue(arrivals, qbd.exponential(arrivals.rate / load / n), n)


def coxian(c: int) -> qbd.Queue:
    service = qbd.coxian([3, 2, 1], [0.5, 0.5])
    return qbd.Queue(qbd.erlang(2, 1.7 * c / service.mean()), service, c)


def finite_buffer(N: int) -> qbd.Queue:
    return qbd.Queue(qbd.coxian([4, 4], [0.5]), qbd.coxian([5, 5], [0.5]), capacity=N)


def he_alfa(K: int) -> qbd.Queue:
    from qbdlib.papers.he_alfa.example import ARRIVALS, SERVICE

    return qbd.Queue(qbd.DMAP(ARRIVALS.D0, ARRIVALS.D1), qbd.DPH(SERVICE.alpha, SERVICE.T), K)


@cache
def dense(m: int, load: float) -> tuple[np.ndarray, ...]:
    """Random blocks, in which each phase's rate up is `load` times its rate down."""
    down, local, up = np.random.default_rng(0).random((3, m, m)) / m
    up *= load * (down.sum(axis=1) / up.sum(axis=1))[:, None]
    return down, local - np.diag((down + local + up).sum(axis=1)), up


def residual_is_small(blocks: tuple[np.ndarray, ...], R: np.ndarray) -> bool:
    down, local, up = blocks
    return bool(np.abs(up + R @ (local + R @ down)).sum(axis=1).max() < 1e-14 * up.sum(axis=1).max())


def long_coxian() -> qbd.Queue:
    service = qbd.coxian(np.linspace(5000, 15000, 10_000), np.full(9999, 0.9999))
    return qbd.Queue(qbd.poisson(0.85 / service.mean()), service)


def heavy_tail() -> np.ndarray:
    """Probabilities that fall as k^-2.5, with mean 1.05."""
    k = np.arange(1, 1000)
    chances = k**-2.5 * (1.05 / np.sum(k**-1.5))
    return np.append(1 - chances.sum(), chances)


def poisson_terms() -> np.ndarray:
    return np.exp(-0.9) * np.cumprod(np.append(1, 0.9 / np.arange(1, 3000)))


def infinite_server(load: float) -> qbd.Queue:
    arrivals = qbd.mmpp([[-1, 1], [2, -2]], [1.3 * load, 0.4 * load])
    return qbd.Queue(arrivals, qbd.erlang(3, 3), servers=np.inf)


def tandem_chain(first: int, second: int) -> qbd.QBD:
    """Two stations in a row, which hold up to so many customers."""

    def moves(state: tuple[int, int]) -> Iterator[tuple[tuple[int, int], float]]:
        n, m = state
        yield (n + 1, m), 1.0 * (n < first)
        yield (n - 1, m + 1), 1.1 * (n > 0 and m < second)
        yield (n, m - 1), 1.2 * (m > 0)

    return qbd.QBD.from_rules((0, 0), moves)


class Day(NamedTuple):
    """48 half hours, with service rate 12 and abandonment rate 6 an hour."""

    rates: np.ndarray
    servers: np.ndarray


def day(mean_load: float) -> Day:
    load = mean_load * (1 + 0.6 * np.sin(2 * np.pi * (np.arange(48) + 0.5) / 48))
    return Day(12 * load, np.ceil(load + np.sqrt(load) / 2).astype(int))


def solved_day(model: Day) -> Any:
    queue = qbd.TimeVaryingQueue(
        model.rates, qbd.exponential(12), model.servers, 0.5, None, qbd.exponential(6)
    )
    return queue.solve()


def means_of_day(model: Day) -> np.ndarray:
    return np.array([count.mean() for count in solved_day(model).number_in_system])


class Open(NamedTuple):
    """A station with general times or batches, as bare arrays."""

    blocks: list[np.ndarray]
    servers: int
    capacity: int | None = None

    def arrivals(self) -> qbd.MAP | qbd.BMAP:
        return qbd.MAP(*self.blocks) if len(self.blocks) == 2 else qbd.BMAP(self.blocks)


def poisson_at(servers: int, load: float) -> Open:
    rate = np.array([[load * servers]])
    return Open([-rate, rate], servers)


def bursts_at(servers: int, load: float, largest: int = 1, capacity: int | None = None) -> Open:
    """For a mean service of 1. The sizes of a batch, up to the `largest`, are equally likely."""
    rates = np.diag([1.3, 0.4]) * load * servers * 2 / (largest + 1)
    return Open([np.array([[-1, 1], [2, -2]]) - rates, *[rates / largest] * largest], servers, capacity)


def solved(model: Open, service: Any, patience: Any = None) -> Any:
    return qbd.Queue(model.arrivals(), service, model.servers, model.capacity, patience).solve()


def constant_mean(model: Open) -> float:
    return solved(model, qbd.deterministic(1)).number_in_system.mean()


def summary(service: Callable[[], Any], model: Open) -> Any:
    return solved(model, service()).summary()


def lognormal() -> Any:
    from scipy import stats

    return stats.lognorm(1, scale=np.exp(-0.5))


class Marked(NamedTuple):
    """Classes as bare arrays. All have the same service."""

    blocks: list[np.ndarray]
    alpha: np.ndarray
    T: np.ndarray
    discipline: str

    def solved(self) -> Any:
        services = [qbd.PH(self.alpha, self.T) for _ in self.blocks[1:]]
        return qbd.MulticlassQueue(qbd.MMAP(self.blocks), services, 1, self.discipline).solve()


def classes(count: int, order: int, discipline: str) -> Marked:
    arrivals, service = qbd.mmpp([[-1, 1], [2, -2]], [16 / 15, 4 / 15]), qbd.erlang(order, order)
    blocks = [np.array(arrivals.D0), *[arrivals.D1 / count] * count]
    return Marked(blocks, np.array(service.alpha), np.array(service.T), discipline)


def class_means(model: Marked) -> list[float]:
    return [one.sojourn_time.mean() for one in model.solved().classes]


def preempted_means(rates: tuple[list[float], list[float]]) -> list[float]:
    arrivals, services = map(qbd.poisson, rates[0]), map(qbd.exponential, rates[1])
    return [
        one.sojourn_time.mean()
        for one in qbd.MulticlassQueue(arrivals, services, 2, "preemptive").solve().classes
    ]


def sources(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The generator, the inflow and the outflow."""
    on = np.arange(count + 1.0)
    Q = np.diag((count - on[:-1]) / 2, 1) + np.diag(on[1:], -1)
    return Q - np.diag(Q.sum(axis=1)), on, np.full(count + 1, count / 3 / 0.9)


def mean_level(model: tuple[np.ndarray, ...]) -> float:
    return qbd.FluidQueue(*model).solve().level.mean()


def tandem_means(method: str, model: Marked) -> list[float]:
    line = qbd.Tandem(qbd.MAP(*model.blocks), [qbd.PH(model.alpha, model.T) for _ in range(2)])
    return [one.number_in_system.mean() for one in line.solve(method).stations]


ROWS = {
    **{
        f"MAP/M/{n}": Row(plain(bursty, n), plain_mean, ("most_queue_mean", *of_line), target)
        for n, of_line, target in [
            (2, ["line_mapmc", "line_mapphc"], 1),
            (30, ["line_mapmc", "line_mapphc"], 1.5),
            (80, ["line_mapmc"], 5),
            (500, ["line_mapmc"], 5),
        ]
    },
    "MAP/M/100000": Row(partial(bursty, 100_000), mean, seconds=3, megabytes=300),
    **{
        f"R, {m} phases, load {load}": Row(
            partial(dense, m, load),
            lambda blocks: qbd.rate_matrix(*blocks),
            ("line_rate_matrix",),
            1.2,
            accurate=residual_is_small,
        )
        for m in (128, 512)
        for load in (0.9, 0.9999)
    },
    "E2/Cox3/5": Row(plain(coxian, 5), plain_mean, ("most_queue_mean", "line_coxian_servers"), 1.5),
    "E2/Cox3/10": Row(plain(coxian, 10), plain_mean, ("most_queue_mean",), 1.5),
    "E2/Cox3/20": Row(plain(coxian, 20), plain_mean, ("most_queue_mean",), 1.5),
    "E2/Cox3/40": Row(plain(coxian, 40), plain_mean, ("dense_mean",), 10, agreement=1e-8),
    "E2/Cox3/100": Row(partial(coxian, 100), mean, seconds=30, megabytes=1000),
    "abandonment and 20 waiting-time probabilities of M/E3/100+M": Row(
        lambda: call_centre(95, qbd.erlang(3, 3), 100), abandonment_and_waits, seconds=30, megabytes=1000
    ),
    "abandonment and 20 waiting-time probabilities of M/H2/1000+M": Row(
        lambda: call_centre(990, qbd.fit_moments([1, 4]), 1000),
        abandonment_and_waits,
        seconds=30,
        megabytes=1000,
    ),
    "100 waiting-time probabilities of E2/Cox3/10": Row(
        partial(coxian, 10), lambda q: q.solve().waiting_time.cdf(np.linspace(0, 5, 100)), seconds=1
    ),
    "Cox2/Cox2/1/100000": Row(plain(finite_buffer, 10**5), plain_mean, ("line_finite_room",), 1000),
    "100 levels of M/E500/1": Row(
        plain(qbd.Queue, qbd.poisson(0.85), qbd.erlang(500, 500)),
        lambda model: first_levels(model.queue()),
        ("line_distribution", "most_queue_distribution"),
        20,
    ),
    "100 levels of M/Cox10000/1": Row(long_coxian, first_levels, seconds=1, megabytes=300),
    "He and Alfa, K = 30": Row(partial(he_alfa, 30), mean, seconds=0.3),
    "He and Alfa, K = 100": Row(partial(he_alfa, 100), mean, seconds=1.4, megabytes=2000),
    "simulating 100,000 customers of M/M/2": Row(
        lambda: 100_000,
        lambda n: qbd.Queue(qbd.poisson(1), qbd.exponential(1), 2).simulate(n).waiting_time.mean().value,
        ("ciw_simulation", "most_queue_simulation"),
        50,
        agreement=0.1,
    ),
    "a waiting-time tail with 200,000 in the queue": Row(
        lambda: qbd.Queue(qbd.poisson(1200), qbd.exponential(1), 1000, patience=qbd.exponential(0.001)),
        lambda q: q.solve().waiting_time.sf(100),
        seconds=1,
    ),
    "simulating 1,000 customers, with phases that switch at rate 10⁶": Row(
        lambda: qbd.Queue(qbd.mmpp([[-1e6, 1e6], [1e6, -1e6]], [1, 3]), qbd.exponential(4)),
        lambda q: q.simulate(1000).utilization,
        seconds=1,
    ),
    "R from 1,000 heavy-tailed blocks": Row(heavy_tail, qbd.gm1_rate_matrix, seconds=1),
    "G from 3,000 Poisson blocks": Row(poisson_terms, qbd.mg1_g_matrix, seconds=1),
    **{
        f"departure autocorrelation of M/E2/1 at lag 10,000, load {load}": Row(
            lambda load=load: qbd.Queue(qbd.poisson(load), qbd.erlang(2, 2)),
            lambda q: q.solve().departures.autocorrelation(10_000),
            seconds=1,
        )
        for load in (0.85, 0.99)
    },
    **{
        f"rules with {levels:,} levels of {phases:,} phases": Row(
            partial(tandem_chain, levels - 1, phases - 1),
            lambda chain: chain.solve().levels.mean(),
            seconds=5,
        )
        for levels, phases in [(10_000, 10), (1000, 100), (316, 316)]
    },
    **{
        f"the variance in MAP/E3/∞, offered load {load}": Row(
            partial(infinite_server, load), lambda q: q.solve().number_in_system.var(), seconds=10
        )
        for load in (5, 100)
    },
    "time-varying queue, offered load 100": Row(
        partial(day, 100), means_of_day, ("line_day",), 10, agreement=1e-8
    ),
    "time-varying queue, offered load 500": Row(partial(day, 500), means_of_day, seconds=1),
    "service levels of a time-varying queue, offered load 500": Row(
        partial(day, 500), lambda model: solved_day(model).service_level(20 / 3600), seconds=2
    ),
    **{
        f"M/D/{c}": Row(partial(poisson_at, c, load), constant_mean, ("line_mdc", "most_queue_mdc"), 1)
        for c, load in [(2, 0.6), (10, 0.9), (100, 0.9)]
    },
    "MMPP/D/1": Row(partial(bursts_at, 1, 0.8), constant_mean, ("line_mapg1", "line_mapdc"), 1),
    "MMPP/D/1/1000": Row(partial(bursts_at, 1, 0.99, 1, 1000), constant_mean, ("line_mapg1k",), 10),
    "summary of MMPP/D/100": Row(
        partial(bursts_at, 100, 0.9), partial(summary, lambda: qbd.deterministic(1)), seconds=1
    ),
    "summary of MMPP/lognormal/1": Row(partial(bursts_at, 1, 0.9), partial(summary, lognormal), seconds=1),
    **{
        f"abandonment in M/M/{c}+E2": Row(
            partial(poisson_at, c, 1.02),
            lambda model: solved(model, qbd.exponential(1), qbd.erlang(2, 2)).abandon_probability,
            ("line_abandonment",),
            target,
            agreement=0.02,
        )
        for c, target in [(10, 1), (100, 10)]
    },
    **{
        f"BMAP/M/1, batches up to {largest}": Row(
            partial(bursts_at, 1, 0.8, largest),
            lambda model: solved(model, qbd.exponential(1)).number_in_system.mean(),
            ("line_bmapm1",),
            target,
        )
        for largest, target in [(3, 1), (20, 10)]
    },
    "summary of BMAP/E2/50, batches up to 20": Row(
        partial(bursts_at, 50, 0.9, 20), partial(summary, lambda: qbd.erlang(2, 2)), seconds=5
    ),
    **{
        f"{count} classes of E{order}, {discipline}": Row(
            partial(classes, count, order, discipline), class_means, (peer,), target
        )
        for count, order, discipline, peer, target in [
            (2, 2, "fcfs", "line_in_order", 1),
            (5, 10, "fcfs", "line_in_order", 3),
            (2, 2, "priority", "line_priority", 1),
        ]
    },
    "5 classes of E10, priority": Row(partial(classes, 5, 10, "priority"), class_means, seconds=2),
    "5 classes of E10, preemptive": Row(partial(classes, 5, 10, "preemptive"), class_means, seconds=2),
    "summary of 5 classes of E10, priority": Row(
        partial(classes, 5, 10, "priority"), lambda model: model.solved().summary(), seconds=5
    ),
    "20 sojourn-time probabilities of 2 classes of E2, priority": Row(
        partial(classes, 2, 2, "priority"),
        lambda model: [one.sojourn_time.cdf(SOJOURNS) for one in model.solved().classes],
        ("line_priority_sojourns",),
        3,
        agreement=5e-3,
    ),
    "2 classes at M/M/2, preemptive": Row(
        lambda: ([1.6, 0.8], [2.0, 1.0]), preempted_means, ("most_queue_preemptive",), 3, agreement=5e-3
    ),
    **{
        f"fluid, {count} sources": Row(partial(sources, count), mean_level, ("line_fluid",), 1)
        for count in (20, 300)
    },
    **{
        f"tandem of 2 stations, {method}": Row(
            partial(classes, 1, 2, "fcfs"),
            partial(tandem_means, method),
            ("line_mna", "line_decomposed"),
            3,
            agreement=0.07,
        )
        for method in ("exact", "approximate")
    },
    "fit_ph, 4 phases": Row(
        lambda: np.random.default_rng(0).lognormal(0, 1, 10_000),
        lambda x: np.log(qbd.fit_ph(x, 4).pdf(x)).sum(),
        ("phasedist_likelihood",),
        25,
        agreement=5e-3,
    ),
}

GROWTH = {
    "MAP/M/100000 over MAP/M/10000": (partial(bursty, 100_000), partial(bursty, 10_000), 12.0),
    "Cox2/Cox2/1/N, N = 10⁹ over 10⁵": (partial(finite_buffer, 10**9), partial(finite_buffer, 10**5), 1.25),
}
"""A larger and a smaller model, and the most that the ratio of their times may be."""
