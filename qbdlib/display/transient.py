"""Figures of transient solutions, first-passage times, time-varying queues and staffing plans."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import dates

from qbdlib.display.style import COLOURS, Figure, new_figure

_MAX_DISTRIBUTIONS = 4
_MAX_MARKED_POINTS = 30


def draw_mean_and_quantiles(ax: Any, times: Any, counts: Sequence[Any], name: str) -> None:
    """The mean of a count, and the range from its 5% to its 95% quantile."""
    low, high = np.array([count.ppf([0.05, 0.95]) for count in counts]).T
    means = [count.mean() for count in counts]
    ax.plot(times, means, marker="o" if len(times) < _MAX_MARKED_POINTS else "", label="mean")
    if len(times) > 1:
        ax.fill_between(times, low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="5% to 95%")
    ax.set(ylabel=name, ylim=(0, None))


def transient_figure(times: Any, counts: Sequence[Any], name: str, title: str) -> Figure:
    """The mean and quantiles of a count over time, beside its distribution at a few of the times."""
    figure, (left, right) = new_figure(1, 2)
    distinct, indices = np.unique(times, return_index=True)
    draw_mean_and_quantiles(left, distinct, [counts[i] for i in indices], name)
    left.set_xlabel("time")
    legend_above(left, columns=1)
    later = indices[distinct > 0] if distinct[-1] > 0 else indices
    for i in later[np.unique(np.geomspace(1, len(later), _MAX_DISTRIBUTIONS).round().astype(int)) - 1]:
        low, high = counts[i].ppf([0.001, 0.995])
        values = np.arange(low, high + 1)
        style = {} if len(values) < _MAX_MARKED_POINTS else {"marker": ""}
        right.plot(values, counts[i].pmf(values), label=f"at time {times[i]:.4g}", **style)
    right.xaxis.get_major_locator().set_params(integer=True)
    right.set(xlabel=name, ylabel="probability", ylim=(0, None))
    legend_above(right, columns=2)
    figure.suptitle(f"Transient solution of {title}")
    return figure


def first_passage_figure(distribution: Any, last: float, hitting_probability: float, title: str) -> Figure:
    """The cdf of a first-passage time that has an infinite mean, or that may itself be infinite."""
    figure, ax = new_figure()
    times = np.linspace(0, last, 120)
    ax.plot(times, distribution.cdf(times), marker="", label="by time t")
    ax.plot(times[[0, -1]], [hitting_probability, hitting_probability], marker="", label="ever")
    ax.set(xlabel="time t", ylabel="first-passage probability", ylim=(0, None))
    legend_above(ax)
    figure.suptitle(title)
    return figure


def draw_steps(ax: Any, edges: Any, rows: Mapping[str, Any], **style: Any) -> None:
    """Draw a step function for each row, which holds one value for each interval between the `edges`."""
    for label, values in rows.items():
        ax.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", marker="", label=label, **style)


def legend_above(ax: Any, columns: int = 4) -> None:
    ax.legend(
        frameon=False, fontsize="small", ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), borderpad=0
    )


def time_varying_figure(
    times: Any, counts: Sequence[Any], loads: Any, servers: Any, fractions: Mapping[str, Any]
) -> Figure:
    """The number in the system, the servers and the offered load over time, above each period's measures."""
    figure, (top, bottom) = new_figure(2, 1, height=5)
    edges = np.linspace(0, times[-1], len(servers) + 1)
    draw_mean_and_quantiles(top, times, counts, "customers or servers")
    top.lines[0].set_label("mean in system")
    draw_steps(top, edges, {"servers": servers, "offered load": loads})
    top.set_ylim(0, 1.05 * max(top.get_ylim()[1], *servers, *loads))
    draw_steps(bottom, edges, fractions)
    bottom.set(xlabel="time", ylabel="fraction of a period's arrivals", ylim=(-0.02, 1.02))
    for ax in top, bottom:
        ax.set_xlim(0, times[-1])
        legend_above(ax)
    return figure


def show_clock_times(ax: Any) -> None:
    """Label an x-axis of datetime64 values with dates and times of day."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, formats=formats, show_offset=False))  # type: ignore[no-untyped-call]
    ax.set_xlabel("time")


def _hours(start: str) -> float:
    return float(sum(int(part) / 60**k for k, part in enumerate(start.split(":"))))


def _clock_axis(ax: Any, first: float, last: float, max_ticks: int) -> None:
    steps = [1 / 12, 0.25, 0.5, 1, 2, 3, 4, 6, 12]
    step = next(step for step in steps if (last - first) / step <= max_ticks)
    ticks = step * np.arange(np.ceil(first / step - 1e-9), np.floor(last / step + 1e-9) + 1)
    ax.set_xticks(ticks, [f"{round(60 * tick) // 60:02}:{round(60 * tick) % 60:02}" for tick in ticks])
    ax.set_xlim(first, last)


def plan_figure(table: Any, period: float, target: Mapping[str, float]) -> Figure:
    """The servers and service levels of a plan, with a row of two panels for each weekday if it has them.

    `table` has the columns of the plan's CSV.
    """
    days = list(table.groupby("weekday", sort=False)) if "weekday" in table else [("", table)]
    is_week = len(days) > 1
    figure, axes = new_figure(len(days), 2, height=1.7 * len(days) + 0.6) if is_week else new_figure(2, 1, 5)
    ends = table["start"].map(_hours).agg(["min", "max"]) + np.array([0, period / 3600])
    for row, ((weekday, day), (staff, level)) in enumerate(zip(days, axes.reshape(-1, 2), strict=True)):
        edges = _hours(day["start"].iloc[0]) + np.arange(len(day) + 1) * period / 3600
        load = day["arrivals"] * day["mean_service"] / period
        draw_steps(staff, edges, {"plan": day["servers"].to_numpy()})
        draw_steps(staff, edges, {"mean load": load.to_numpy()}, color=COLOURS[3], linestyle=":")
        erlang_c_plan = {"Erlang C's plan": day["erlang_c_servers"].to_numpy()}
        draw_steps(staff, edges, erlang_c_plan, color=COLOURS[4], linestyle="--")
        max_servers = table[["servers", "erlang_c_servers"]].max(axis=None)
        staff.set(ylabel=f"{weekday[:3]} servers".strip(), ylim=(0, 1.05 * max_servers))
        staff.yaxis.get_major_locator().set_params(integer=True)
        service_levels = day[["service_level", "replay", "erlang_c"]].where(day["logged"] > 0, axis=0)
        labels = ["by the model", "in the replay", "by Erlang C"]
        draw_steps(level, edges, dict(zip(labels, service_levels.to_numpy().T, strict=True)))
        level.axhline(
            target["service_level"], color="0.3", linewidth=0.8, linestyle="-", marker="", label="target"
        )
        level.set(ylabel=f"{'plan: ' * (not is_week)}served in {target['wait']:g} s", ylim=(None, 1.02))
        for ax in staff, level:
            _clock_axis(ax, ends["min"], ends["max"], max_ticks=5 if is_week else 12)
            if row == 0:
                legend_above(ax, columns=2 if is_week else 4)
    return figure
