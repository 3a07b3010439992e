"""Figures of a queue or a chain over time."""

from collections.abc import Sequence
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
