"""The result of `analyze`, as a table, a dict, a text report and a figure."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from qbdlib._base import Public
from qbdlib._checks import Array
from qbdlib.distributions.base import Distribution, without_fallback
from qbdlib.fitting.diagnostics import draw_distribution, draw_process
from qbdlib.logs.log import wall_clock_times
from qbdlib.processes import MAP
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue
from qbdlib.staffing.diagnostics import describe_time_window

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

METHODS = {"model": "model", "erlang_c": "Erlang C", "replay": "replay"}
_ROW_LABELS = {
    "mean_wait": "mean wait (s)",
    "wait_probability": "share who wait",
    "wait_95": "95% wait at most (s)",
    "abandon_probability": "share who give up",
    "service_level": "share within the target",
    "recommended_servers": "servers for the target",
}


@dataclass(frozen=True, eq=False)
class WaitingTimes:
    """Waiting times, given as a distribution, as observations, or as None for an unstable queue."""

    source: Distribution | Array | None
    solution: Solution | None = None
    served: NDArray[np.bool_] | None = None
    """With abandonment, this marks the observed customers who were served. A model uses `solution`."""

    @classmethod
    def from_solution(cls, solution: Solution | None) -> "WaitingTimes":
        if solution is None:
            return cls(None)
        return cls(solution.waiting_time, None if solution.queue.patience is None else solution)

    def served_within(self, x: float) -> float:
        if self.solution is not None:
            return float(self.solution.service_level(x))
        if self.served is not None:
            return float(np.mean(self.served & (np.asarray(self.source) <= x)))
        return 1 - self.sf(x)

    def abandon_probability(self) -> float:
        if self.solution is not None:
            return self.solution.abandon_probability
        return 0.0 if self.served is None else float(np.mean(~self.served))

    def mean(self) -> float:
        return math.inf if self.source is None else float(self.source.mean())

    def sf(self, x: float) -> float:
        if self.source is None:
            return 1.0
        return self.source.sf(x) if isinstance(self.source, Distribution) else float(np.mean(self.source > x))

    def tail(self, points: Array) -> Array:
        if isinstance(self.source, Distribution):
            return np.asarray(without_fallback(self.source).sf(points))
        return np.array([self.sf(x) for x in points])

    def ppf(self, q: float) -> float:
        if self.source is None:
            return math.inf
        if isinstance(self.source, Distribution):
            return float(self.source.ppf(q))
        return float(np.quantile(self.source, q))


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Public):
    """The result of `analyze`. `queue` is the fitted model; `recommended_servers` is keyed by method."""

    queue: Queue
    _interarrival_times: Array
    _services: Array
    _waits: dict[str, WaitingTimes]
    target: dict[str, float]
    recommended_servers: dict[str, int]
    notes: list[str]
    warnings: list[str]
    _start: datetime | None = None

    @property
    def mean_wait(self) -> dict[str, float]:
        """The mean waiting time by "model", "erlang_c" and "replay"; infinite if the queue is unstable.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> times = qbd.poisson(1).rvs(300, random_state=0).cumsum()
        >>> analysis = qbd.analyze(times, mean_service=0.5, servers=1)
        >>> list(analysis.mean_wait)
        ['model', 'erlang_c', 'replay']
        """
        return self._by_method(WaitingTimes.mean)

    def _by_method(self, measure: Callable[[WaitingTimes], float]) -> dict[str, float]:
        return {method: measure(waits) for method, waits in self._waits.items()}

    def _measures(self) -> dict[str, dict[str, float]]:
        rows = {
            "mean_wait": self.mean_wait,
            "wait_probability": self._by_method(lambda waits: waits.sf(0)),
            "wait_95": self._by_method(lambda waits: waits.ppf(0.95)),
        }
        if self.queue.patience is not None:
            rows["abandon_probability"] = self._by_method(WaitingTimes.abandon_probability)
        if "wait" in self.target:
            rows["service_level"] = self._by_method(lambda waits: waits.served_within(self.target["wait"]))
        if self.target:
            rows["recommended_servers"] = dict(self.recommended_servers)
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The analysis as a dict that can be written as JSON, with None for an infinite wait.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> times = qbd.poisson(1).rvs(300, random_state=0).cumsum()
        >>> analysis = qbd.analyze(times, mean_service=0.5, servers=1)
        >>> analysis.to_dict()["arrivals"]
        300
        """
        measures = {
            name: {method: value if math.isfinite(value) else None for method, value in row.items()}
            for name, row in self._measures().items()
        }
        return {
            "format": 1,
            "arrivals": len(self._services),
            "duration": float(self._interarrival_times.sum()),
            "arrival_rate": self.queue.arrivals.rate,
            "mean_service": self.queue.service.mean(),
            **({} if self.queue.patience is None else {"mean_patience": self.queue.patience.mean()}),
            "servers": self.queue.servers,
            "load": self.queue.load,
            "phases": {
                "arrivals": as_markovian(self.queue).arrivals.phases,
                "service": as_markovian(self.queue).service.phases,
            },
            "target": self.target,
            **measures,
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def summary(self) -> "pd.DataFrame":
        """The measures, with a column for each method.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> times = qbd.poisson(1).rvs(300, random_state=0).cumsum()
        >>> analysis = qbd.analyze(times, mean_service=0.5, servers=1)
        >>> analysis.summary().columns.tolist()
        ['model', 'Erlang C', 'replay']
        """
        import pandas as pd

        by_measure = pd.DataFrame(self._measures()).T
        return by_measure.rename(index=_ROW_LABELS, columns=METHODS).rename_axis("measure")

    def __repr__(self) -> str:
        queue, duration = self.queue, self._interarrival_times.sum()
        lines = [
            f"{len(self._services):,} arrivals in {duration:,.6g} s, {queue.arrivals.rate:.4g} a second; "
            f"mean service {queue.service.mean():.4g} s."
        ]
        if self._start:
            lines.append(f"The log runs {describe_time_window(self._start, 0, duration)}.")
        corner = f"servers: {queue.servers:,}, load {queue.load:.3g}"
        lines += ["", f"{corner:<28}" + "".join(f"{name:>12}" for name in METHODS.values())]
        for name, row in self._measures().items():
            cells = "".join(f"{_format_value(value):>12}" for value in row.values())
            lines.append(f"{_ROW_LABELS[name]:<28}{cells}")
        return "\n".join(lines + format_remarks(self.notes, self.warnings))

    def plot(self) -> "Figure":
        """Plot the fits against the log, the waiting-time tail by each method, and the replay's waits.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> times = qbd.poisson(1).rvs(300, random_state=0).cumsum()
        >>> analysis = qbd.analyze(times, mean_service=0.5, servers=1)
        >>> figure = analysis.plot()
        """
        from qbdlib.display import new_figure
        from qbdlib.display.transient import show_clock_times

        figure, axes = new_figure(4, 2, height=10)
        draw_process(axes[:2], cast(MAP, self.queue.arrivals), self._interarrival_times, " (s)")
        draw_distribution(axes[2], self.queue.service, self._services, "service (s)")
        tails, history = axes[3]
        ends = [end for end in self._by_method(lambda waits: waits.ppf(0.99)).values() if 0 < end < math.inf]
        points = np.linspace(0, max(ends, default=self._services.mean()), 60)
        for method in "replay", "model", "erlang_c":
            tails.plot(points, self._waits[method].tail(points), marker="", label=METHODS[method])
        tails.set(ylim=(1e-3, 1.5), yscale="log", xlabel="wait (s)", ylabel="probability of waiting longer")
        tails.legend(frameon=False, fontsize="small")
        every = slice(None, None, len(self._interarrival_times) // 2000 + 1)
        replayed = np.asarray(self._waits["replay"].source)
        times = np.r_[0, self._interarrival_times.cumsum()][every]
        history.set(xlabel="time (s)", ylabel="wait in the replay (s)")
        if self._start is not None:
            times = np.round(wall_clock_times(times, self._start) * 1e6).astype("datetime64[us]")
            show_clock_times(history)
        history.plot(times, replayed[every], marker="", linewidth=0.7)
        return figure


def format_remarks(notes: list[str], warnings: list[str]) -> list[str]:
    """The notes and warnings as wrapped lines of text, with a blank line before each."""
    texts = [*notes, *(f"Warning: {warning}" for warning in warnings)]
    return [line for text in texts for line in ("", textwrap.fill(text, 88, break_on_hyphens=False))]


def _format_value(value: float) -> str:
    return "unbounded" if value == math.inf else f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
