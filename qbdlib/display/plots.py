"""Figures of a distribution, an arrival process and a queue's measures, from their public methods."""

from typing import Any

import numpy as np

from qbdlib.display.style import Figure, new_figure
from qbdlib.errors import InvalidModelError, ModelTooLargeError

_POINTS = 200
_MOST_BARS = 60
_MOST_COUNTS = 1000
_LAGS = 20
_FAR_TAIL = 1e-4
_SEEN_TAIL = 1e-3
_HEAVY_TAIL = 0.05


def _say(ax: Any, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)


def _unseen(law: Any, usual: float) -> float:
    """The share of the tail that is left out; more of a heavy one, which would squeeze the rest flat."""
    return _HEAVY_TAIL if getattr(law, "is_heavy", False) else usual


def _draw_masses(ax: Any, law: Any, name: str) -> None:
    """The probabilities of the likely values of a count."""
    low, high = law.ppf([_FAR_TAIL, 1 - _unseen(law, 0.001)])
    label = "probability"
    if high - low < _MOST_BARS:
        counts = np.arange(low, high + 1)
        ax.bar(counts, law.pmf(counts))
    elif high - low < _MOST_COUNTS:
        counts = np.arange(low, high + 1)
        ax.plot(counts, law.pmf(counts), marker="")
    else:  # single values could miss the mass, as of a count that is always even
        width = (high - low) // _POINTS + 1
        edges = low - 1 + width * np.arange(_POINTS + 1)
        ax.plot(edges[1:] - width / 2, -np.diff(law.sf(edges)) / width, marker="")
        label = f"probability, averaged over {width:,.0f} values"
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=name, ylabel=label, ylim=(0, None))


def _grid(law: Any, last: float) -> Any:
    """Even steps up to `last`, and quantiles, so that a peak much narrower than a step is drawn too."""
    quantiles = law.ppf(np.linspace(0.002, 0.98, _POINTS // 4))
    points = np.union1d(np.linspace(0, last, _POINTS), quantiles[quantiles < last])
    return np.unique(points.round()) if law.discrete else points


def _draw_density(ax: Any, law: Any, name: str) -> None:
    if law.discrete:
        _draw_masses(ax, law, name)
        return
    times = _grid(law, law.ppf(1 - _unseen(law, 0.005)) or law.isf(law.sf(0) / 200) or 1)
    density = law.pdf(times)
    ax.plot(times, density, marker="")
    ax.fill_between(times, density, alpha=0.12)
    ax.set(xlabel=name, ylabel="density", ylim=(0, None))
    if atom := law.cdf(0):
        ax.set_title(f"and probability {atom:.3g} at 0", size="small")
    if hasattr(law, "atoms_to_draw"):
        points, masses = law.atoms_to_draw(times[-1])
        _draw_atoms(ax, points, masses, beside_density=density.any())


def _draw_atoms(ax: Any, points: Any, masses: Any, beside_density: bool) -> None:
    if len(points):
        side = ax.twinx() if beside_density else ax
        side.vlines(points, 0, masses, color="C1")
        side.plot(points, masses, linestyle="", marker="o", color="C1")
        side.set(ylabel="probability of one value", ylim=(0, 1.1 * masses.max()))


def _draw_tail(ax: Any, law: Any, name: str) -> None:
    """On a logarithmic scale, where an exponential or geometric tail is straight."""
    beyond_zero = law.sf(0)
    if beyond_zero == 0:
        _say(ax, "always 0")
        return
    points = _grid(law, law.isf(_unseen(law, _FAR_TAIL) * beyond_zero))
    style = "steps-post" if law.discrete else "default"
    ax.plot(points, law.sf(points), marker="", drawstyle=style)
    ax.set(xlabel=name, ylabel="probability of more", yscale="log")
    if law.discrete:
        ax.xaxis.get_major_locator().set_params(integer=True)


def distribution_figure(law: Any, title: str, name: str) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    _draw_density(left, law, name)
    _draw_tail(right, law, name)
    figure.suptitle(title)
    return figure


def process_figure(process: Any, path: Any, title: str) -> Figure:
    """`path` holds the times of a sample of events."""
    figure, axes = new_figure(2, 2, height=5.2)
    (gaps, correlation), (lower_left, lower_right) = axes
    _draw_density(gaps, process.gaps, "gap between events")
    lags = np.arange(1, _LAGS + 1)
    try:
        values = process.autocorrelation(lags).round(12)
    except InvalidModelError:
        _say(correlation, "the gaps are constant")
    else:
        correlation.bar(lags, values, width=0.6)
        if not values.any():
            _say(correlation, "none")
        correlation.axhline(0, color="0.25", linewidth=0.8)
        correlation.set_ylim(min(1.1 * values.min(), -0.005), max(1.1 * values.max(), 0.05))
    correlation.set(xlabel="lag", ylabel="autocorrelation of gaps", xticks=[1, 5, 10, 15, 20])
    lower_right.remove()
    lower_left.set_subplotspec(lower_left.get_gridspec()[1, :])
    _draw_path(lower_left, path, process.rate)
    figure.suptitle(title)
    return figure


def batches_figure(process: Any, path: Any, title: str) -> Figure:
    """`path` holds the times of a sample of customers."""
    figure, (left, right) = new_figure(1, 2)
    left.bar(np.arange(1, len(process.sizes) + 1), process.sizes)
    left.xaxis.get_major_locator().set_params(integer=True)
    left.set(xlabel="customers in a batch", ylabel="probability")
    _draw_path(right, path, process.rate)
    right.set(xlabel="time, with a mark at each batch", ylabel="customers so far")
    figure.suptitle(title)
    return figure


def classes_figure(path: Any, classes: Any, count: int, title: str) -> Figure:
    """`path` holds the times of a sample of customers, and `classes` which of `count` classes each is of."""
    figure, ax = new_figure(height=min(1.4 + 0.35 * count, 8))
    for k in range(count):
        ax.vlines(path[classes == k], k - 0.35, k + 0.35, color=f"C{k}", linewidth=1)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="time, with a mark at each arrival", ylabel="class", ylim=(count - 0.5, -0.5))
    figure.suptitle(title)
    return figure


def _draw_path(ax: Any, path: Any, rate: float) -> None:
    times = np.append(0, path)
    ax.plot(times, np.arange(len(times)), marker="", drawstyle="steps-post", label="a sample path")
    ax.plot(times[[0, -1]], rate * times[[0, -1]], marker="", linewidth=1, label="the mean")
    ax.vlines(path, -0.12 * len(path), -0.04 * len(path), color="0.25", linewidth=0.5)
    ax.set(xlabel="time, with a mark at each event", ylabel="events so far")
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def tails_figure(panels: dict[str, dict[str, Any]], title: str) -> Figure:
    """A panel for each quantity, with the tails of its distributions on a logarithmic scale."""
    figure, axes = new_figure(1, len(panels))
    for ax, (name, laws) in zip(axes, panels.items(), strict=True):
        last = max(law.isf(_SEEN_TAIL * law.sf(0)) if law.sf(0) else 0 for law in laws.values())
        if last == 0:
            _say(ax, "always 0")
            continue
        points = np.linspace(0, last, _POINTS // 2)
        for label, law in laws.items():
            ax.plot(points, law.sf(points), label=label, marker="")
        highest = max(law.sf(0) for law in laws.values())
        ax.set(
            xlabel=name,
            ylabel="probability of more",
            yscale="log",
            ylim=(_SEEN_TAIL * highest, 1.3 * highest),
        )
    if len(laws) > 1:
        axes[-1].legend(frameon=False, fontsize="small")
    figure.suptitle(title)
    return figure


def line_figure(serving: list[float], waiting: list[float], exact: list[bool]) -> Figure:
    """The mean numbers at stations in line."""
    figure, ax = new_figure()
    stations, is_exact = np.arange(len(exact)), np.array(exact)
    ax.bar(stations, serving, color="0.7", label="in service")
    for chosen, label, hatch in (is_exact, "waiting", ""), (~is_exact, "waiting (approximate)", "//"):
        if chosen.any():
            heights, bottoms = np.array(waiting)[chosen], np.array(serving)[chosen]
            ax.bar(
                stations[chosen],
                heights,
                bottom=bottoms,
                color="C0",
                edgecolor="white",
                hatch=hatch,
                label=label,
            )
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="station", ylabel="mean number")
    figure.legend(frameon=False, fontsize="small", loc="outside upper center", ncols=3)
    return figure


def solution_figure(present: Any, wait: Any, sojourn: Any, title: str) -> Figure:
    """Each of the times is given as a function that returns it, since it may be too large to find."""
    figure, (left, right) = new_figure(1, 2)
    _draw_masses(left, present, "number in the system")
    try:
        laws = {"waiting time": wait(), "sojourn time": sojourn()}
        in_slots = laws["sojourn time"].discrete
        right.set(xlabel="time t (slots)" if in_slots else "time t", ylabel="P(time > t)")
        times = np.linspace(0, laws["sojourn time"].ppf(1 - _unseen(laws["sojourn time"], 0.005)), 120)
        times = np.unique(times.round()) if in_slots else times
        style = "steps-post" if in_slots else "default"
        for label, law in laws.items():
            right.plot(times, law.sf(times), label=label, marker="", drawstyle=style)
        right.legend()
    except ModelTooLargeError:
        _say(right, "the times are too large to draw")
    figure.suptitle(title)
    return figure
