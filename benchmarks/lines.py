"""python -m benchmarks.lines: the error of `Tandem`'s approximation, against long simulations."""

import numpy as np

import qbdlib as qbd

LINES = 36
RUNS, CUSTOMERS = 5, 4_000_000


def arrivals(number: int) -> qbd.MAP | qbd.PH:
    """All have the rate 1."""
    return [
        qbd.poisson(1),
        qbd.erlang(4, 4),
        qbd.fit_moments([1, 5]),
        qbd.mmpp([[-1, 1], [2, -2]], [4 / 3, 1 / 3]),
        qbd.mmpp([[-0.05, 0.05], [0.05, -0.05]], [1.5, 0.5]),
        qbd.fit_moments([1, 2], autocorrelation=-0.2),
    ][number % 6]


def line(number: int) -> qbd.Tandem:
    """Of 3 to 10 stations, each with 1 to 3 servers, a load of 0.5 to 0.9, and an scv of 1/4 to 5."""
    rng = np.random.default_rng(number)
    shapes = [
        qbd.erlang(4, 4),
        qbd.erlang(2, 2),
        qbd.exponential(1),
        qbd.fit_moments([1, 3]),
        qbd.fit_moments([1, 6]),
    ]
    stations = 3 + number % 8
    servers = rng.choice([1, 1, 1, 2, 3], stations)
    means = rng.uniform(0.5, 0.9, stations) * servers
    return qbd.Tandem(arrivals(number), [shapes[rng.integers(5)] * mean for mean in means], servers)
