"""Figures of a queue or a chain over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qbdlib.display.style import COLOURS, Figure, new_figure

_MOST_LAWS = 4
_FEW_POINTS = 30


def draw_course(ax: Any, times: Any, counts: Sequence[Any], name: str) -> None:
    """The mean of a count, and the range from its 5% to its 95% quantile."""
    low, high = np.array([count.ppf([0.05, 0.95]) for count in counts]).T
    means = [count.mean() for count in counts]
    ax.plot(times, means, marker="o" if len(times) < _FEW_POINTS else "", label="mean")
    if len(times) > 1:
        ax.fill_between(times, low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="5% to 95%")
    ax.set(ylabel=name, ylim=(0, None))


def transient_figure(times: Any, counts: Sequence[Any], name: str, title: str) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    distinct, places = np.unique(times, return_index=True)
    draw_course(left, distinct, [counts[i] for i in places], name)
    left.set_xlabel("time")
    left.legend(frameon=False, fontsize="small")
    later = places[distinct > 0] if distinct[-1] > 0 else places
    for i in later[np.unique(np.geomspace(1, len(later), _MOST_LAWS).round().astype(int)) - 1]:
        low, high = counts[i].ppf([0.001, 0.995])
        values = np.arange(low, high + 1)
        style = {} if len(values) < _FEW_POINTS else {"marker": ""}
        right.plot(values, counts[i].pmf(values), label=f"at time {times[i]:.4g}", **style)
    right.xaxis.get_major_locator().set_params(integer=True)
    right.set(xlabel=name, ylabel="probability", ylim=(0, None))
    right.legend(frameon=False, fontsize="small")
    figure.suptitle(f"Transient of {title}")
    return figure


def draw_steps(ax: Any, edges: Any, rows: Mapping[str, Any], **style: Any) -> None:
    """A line for each row, which holds one value between each two edges."""
    for label, values in rows.items():
        ax.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", marker="", label=label, **style)


def legend_above(ax: Any) -> None:
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1), borderpad=0)


def day_figure(
    times: Any, counts: Sequence[Any], loads: Any, servers: Any, shares: Mapping[str, Any]
) -> Figure:
    figure, (top, bottom) = new_figure(2, 1, height=5)
    edges = np.linspace(0, times[-1], len(servers) + 1)
    draw_course(top, times, counts, "customers or servers")
    top.lines[0].set_label("mean present")
    draw_steps(top, edges, {"servers": servers, "offered load": loads})
    top.set_ylim(0, 1.05 * max(top.get_ylim()[1], *servers, *loads))
    draw_steps(bottom, edges, shares)
    bottom.set(xlabel="time", ylabel="share of a period's arrivals", ylim=(-0.02, 1.02))
    for ax in top, bottom:
        ax.set_xlim(0, times[-1])
        legend_above(ax)
    return figure
