"""The thesis's tables. With `slip`, a table is what the program of Appendix C gives."""

import re
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pandas as pd

from qbdlib._checks import Array
from qbdlib.chains import rate_matrix
from qbdlib.papers.yen import methods
from qbdlib.papers.yen.departures import Lumped, two_moment_scv
from qbdlib.papers.yen.model import RATES, arrivals, blocks, bound, queue, stream
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue
from qbdlib.simulation import Simulation

PHASES = ["(1,1)", "(1,2)", "(2,1)", "(2,2)"]
POISSON_RATES = (10.0, 10.0, 5.0, 20.0)
MISPRINTS = [
    ("pi0 (1,1)", "RA 0.6", "0.0727", "0.0734"),
    ("pi0 (1,2)", "RA 0.6", "0.1948", "0.1955"),
    ("pi0 (2,1)", "RA 0.6", "0.0377", "0.0383"),
    ("pi0 (2,2)", "RA 0.6", "0.1010", "0.1017"),
    ("pi0 total", "RA 0.6", "0.4062", "0.4089"),
    ("pi1 total", "RA 0.6", "0.2938", "0.2928"),
    ("pi2 (2,1)", "RA 0.6", "0.0162", "0.0172"),
    ("pi0 total", "RA 0.8", "0.2373", "0.2344"),
    ("pi0 (2,2)", "RA 0.8", "0.0379", "0.0350"),
]
"""Cells of the level tables that even the faulty program does not give: row, column, printed, its value."""
RUN_LENGTH = 1200
"""Twenty hours, if rates are per minute, which the thesis does not say."""
_HIGHEST_LOAD = 0.999
_LABELS = {
    "p": "$p$",
    "mu": r"$\mu$",
    "w": "$w$",
    "servers": "servers $n$",
    "level": "$k$",
    "rate": r"rate $\lambda$",
    "load": r"load $\rho$",
    "theta": r"$\theta$",
    "sum of levels": r"$\sum_k \pi_k$",
    "C 1": "arrival rate",
}


def _methods(slip: bool) -> dict[str, Callable[[Queue], Array]]:
    ra = methods.ramaswami_with_slip if slip else methods.ramaswami
    return {"MA": methods.matrix_geometric, "RA": ra, "LU": methods.block_lu}


def by(name: str, keys: Sequence[float], row: Callable[..., dict[str, float]]) -> pd.DataFrame:
    """A table with the row `row(key)` for each of the `keys`, whose index is called `name`."""
    return pd.DataFrame([row(key) for key in keys], index=pd.Index(keys, name=name))


def label(key: str) -> str:
    """The name of a row or a column, as it is shown."""
    if vector := re.fullmatch(r"pi(\d+) (.+)", key):
        level, phase = vector.groups()
        return rf"$\bar\pi_{{{level}}}$" if phase == "total" else rf"$\pi_{{{level}}}{phase}$"
    return _LABELS.get(key, key)


def stable(ps: Sequence[float], n: int, mu: float) -> list[float]:
    """The values of p, all shrunk by one factor if the largest would overload the servers."""
    if queue(max(ps), n, mu).load < _HIGHEST_LOAD:
        return list(ps)
    highest = bound(n, _HIGHEST_LOAD * mu)
    return [float(f"{0.95 * highest * p / max(ps):.3g}") for p in ps]


def vectors(
    ps: Sequence[float], n: int, mu: float, slip: bool = False, rounded: bool = False
) -> pd.DataFrame:
    """Each level's vector and total; `rounded` adds up the entries after rounding them to four places."""
    columns = {}
    for p in ps:
        for name, method in _methods(slip).items():
            level_vectors = method(queue(p, n, mu))
            level_vectors = level_vectors.round(4) if rounded else level_vectors
            columns[f"{name} {p}"] = np.column_stack([level_vectors, level_vectors.sum(axis=1)]).ravel()
    labels = [f"pi{k} {phase}" for k in range(n + 1) for phase in [*PHASES, "total"]]
    return pd.DataFrame(columns, index=labels)


def levels(model: Queue, last: int, slip: bool = False) -> pd.DataFrame:
    """The probabilities of levels 0 to `last`, by each method."""
    R, columns = rate_matrix(*blocks(model, model.servers)), {}
    for name, method in _methods(slip).items():
        level_vectors = list(method(model))
        while len(level_vectors) <= last:
            level_vectors.append(level_vectors[-1] @ R)
        columns[name] = np.sum(level_vectors, axis=1)
    return pd.DataFrame(columns).rename_axis("level")


def empty_rates(ps: Sequence[float], n: int, mu: float, slip: bool = False) -> pd.DataFrame:
    """P(nobody waits)."""
    return by("p", ps, lambda p: {name: f(queue(p, n, mu)).sum() for name, f in _methods(slip).items()})


@cache
def _runs(p: float, n: int, mu: float, runs: int, seed: int) -> pd.DataFrame:
    model, rng, rows = queue(p, n, mu), np.random.default_rng(seed), []
    model.require_stable()
    for _ in range(runs):
        # These runs are as short as the thesis's on purpose. Their spread is the result, so nothing warns.
        run = Simulation(model, max(round(RUN_LENGTH * model.arrivals.rate), 200), rng)
        interdeparture_times = run.departures.values
        nobody_waits = run.number_in_system.cdf(n).value
        rows.append([nobody_waits, interdeparture_times.mean(), interdeparture_times.var()])
    return pd.DataFrame(rows, columns=["simulated", "simulated mean", "simulated variance"])


def simulated(
    ps: Sequence[float], n: int, mu: float, runs: int, seed: int, deviations: float = 0
) -> pd.DataFrame:
    """The mean over runs of the thesis's length, plus `deviations` standard deviations of a single run."""
    samples = [_runs(p, n, mu, runs, seed) for p in ps]
    return pd.DataFrame([x.mean() + deviations * x.std() for x in samples], index=pd.Index(ps, name="p"))


def against_simulation(ps: Sequence[float], n: int, mu: float, runs: int, seed: int) -> pd.DataFrame:
    return empty_rates(ps, n, mu)[["MA"]].join(simulated(ps, n, mu, runs, seed)["simulated"])


def gaps(ps: Sequence[float], n: int, mu: float, runs: int, seed: int) -> pd.DataFrame:
    """The mean and the variance of the interdeparture time, exact and simulated."""
    interdeparture = {p: Lumped(queue(p, n, mu)).gap for p in ps}
    exact = by("p", ps, lambda p: {"mean": interdeparture[p].mean(), "variance": interdeparture[p].var()})
    return exact.join(simulated(ps, n, mu, runs, seed).drop(columns="simulated"))


def correlations(ps: Sequence[float], n: int, mu: float, lumped: bool = False) -> pd.DataFrame:
    def row(p: float) -> dict[str, float]:
        model = queue(p, n, mu)
        correlation = Lumped(model).correlation if lumped else model.solve().departures.autocorrelation
        return {f"lag {k}": correlation(k) for k in range(1, 5)}

    return by("p", ps, row)


def correlation_routes(model: Queue, customers: int, seed: int) -> pd.DataFrame:
    """The autocorrelations of the interdeparture times: exact, from the lumped chain, and simulated."""
    lumped, exact, run = Lumped(model), model.solve().departures, model.simulate(customers, seed).departures

    def row(k: int) -> dict[str, float]:
        found = {"exact": exact.autocorrelation(k), "lumped, as published": lumped.correlation(k)}
        return found | dict(zip(["simulated", "95% low", "95% high"], run.autocorrelation(k), strict=True))

    return by("lag", range(1, 9), row)


def variability(ps: Sequence[float], n: int, mu: float) -> pd.DataFrame:
    """The interdeparture time's squared coefficient of variation, exact and approximate."""

    def row(p: float) -> dict[str, float]:
        exact = (model := queue(p, n, mu)).solve().departures
        return {"exact": exact.var() / exact.mean() ** 2, "two-moment approximation": two_moment_scv(model)}

    return by("p", ps, row)


def lumped_parts(model: Queue) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """G_n1, G_n2, and d with t. State k.j is level k and arrival phase j."""
    lumped, n = Lumped(model), model.servers
    phases = as_markovian(model).arrivals.phases
    states = [f"{k}.{j + 1}" for k in range(n) for j in range(phases)] + [f"{n}+"]

    def table(G: Array) -> pd.DataFrame:
        return pd.DataFrame([list(map(_whole, row)) for row in G], states, states, dtype=object)

    d_and_t = pd.DataFrame({"value": np.append(lumped.d, lumped.t)}, index=[*states, "t"])
    return table(lumped.G1), table(lumped.G2), d_and_t


def _whole(x: float) -> float:
    return round(x) if abs(x - round(x)) < 1e-12 else x


def arrival_phases(model: Queue) -> pd.DataFrame:
    level_vectors, R = methods.matrix_geometric(model), rate_matrix(*blocks(model, model.servers))
    total = level_vectors[:-1].sum(axis=0) + np.linalg.solve((np.eye(len(R)) - R).T, level_vectors[-1])
    columns = {
        "theta": as_markovian(model).arrivals.stationary,
        "sum of levels": total,
        "C 1": as_markovian(model).arrivals.D1.sum(axis=1),
    }
    return pd.DataFrame(columns, index=PHASES)


def phase_shares(p: float, runs: int, seed: int, deviations: float = 0) -> pd.DataFrame:
    """Table 5.1: each stream's phases simulated for the thesis's run length, and their products."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(runs):
        fractions = []
        for first, second in RATES[:2], RATES[2:]:
            rates = np.array([stream(first, p, second).D0[0, 1], second])
            sojourns = rng.standard_exponential((int(2 * RUN_LENGTH * second), 2)) / np.maximum(rates, 1e-9)
            spent = np.diff(np.minimum(sojourns.cumsum(), RUN_LENGTH), prepend=0).reshape(-1, 2)
            fractions.append(spent.sum(axis=0) / RUN_LENGTH)
        rows.append([*fractions[0], *fractions[1], *np.kron(*fractions)])
    labels = [f"stream {i}, phase {j}" for i in (1, 2) for j in (1, 2)] + PHASES
    estimates = np.mean(rows, axis=0) + deviations * np.std(rows, axis=0, ddof=1)
    return pd.DataFrame({"share of time": estimates}, labels)


def bounds(speeds: dict[int, float]) -> pd.DataFrame:
    return by("servers", list(speeds), lambda n: {"mu": float(speeds[n]), "w": bound(n, speeds[n])})


def poisson_checks(mu: float, slip: bool = False, rounded: bool = False) -> pd.DataFrame:
    """The utilization with Poisson arrivals, from the level probabilities, beside the load.

    With `slip`, the fractions of idle servers are taken in reverse order, as in the thesis's sum for M/M/3.
    """

    def row(n: int) -> dict[str, float]:
        model = queue(1, n, mu, POISSON_RATES)
        pmf, idle = methods.matrix_geometric(model).sum(axis=1), 1 - np.arange(1, n) / n
        used = pmf.round(4) if rounded else pmf
        return {
            "idle": pmf[0],
            "load": model.load,
            "busy share": 1 - used[0] - used[1:n] @ idle[:: -1 if slip else 1],
        }

    return by("servers", [2, 3], row)


def loads(ps: Sequence[float], capacity: float) -> pd.DataFrame:
    return by("p", ps, lambda p: {"rate": arrivals(p).rate, "load": arrivals(p).rate / capacity})


class RoundedMoments:
    """Explains a printed variance as E[X^2] - E[X]^2 of two simulated moments rounded to two decimals.

    Each moment must lie within one unit in the last place of the range of our own runs, `low` to `high`.
    """

    def __init__(self, low: pd.DataFrame, high: pd.DataFrame) -> None:
        self._ends = low, high

    def judge(self, row: str, column: str, printed: str) -> tuple[str, str] | None:
        if column != "simulated variance":
            return None
        low, high = self._ends
        m0, v0 = low.loc[float(row), ["simulated mean", column]].to_numpy()
        m1, v1 = high.loc[float(row), ["simulated mean", column]].to_numpy()
        for mean in range(int(100 * m0), int(100 * m1) + 2):
            square, rest = divmod(round(float(printed) * 1e4) + mean**2, 100)
            if rest == 0 and v0 + m0**2 - 0.01 <= square / 100 <= v1 + m1**2 + 0.01:
                return "rounding", f"simulated moments read to two decimals: {square / 100} - {mean / 100}^2"
        return None
