"""Figures of a distribution, an arrival process and a queue's measures, from their public methods."""

from typing import Any

import numpy as np

from qbdlib.display.style import Figure, new_figure
from qbdlib.errors import InvalidModelError, ModelTooLargeError

_POINTS = 200
_MAX_BARS = 60
_MAX_PMF_POINTS = 1000
_LAGS = 20
_OMITTED_TAIL_MASS = 1e-4  # the probability beyond the end of an axis
_COMPARISON_TAIL_MASS = 1e-3  # the same, where several tails share a panel
_OMITTED_HEAVY_TAIL_MASS = 0.05  # the same, for a heavy-tailed distribution


def _centred_text(ax: Any, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)


def _omitted_tail_mass(distribution: Any, default: float) -> float:
    """The tail probability left out of a plot. It is larger for a heavy tail, which would hide the body."""
    return _OMITTED_HEAVY_TAIL_MASS if getattr(distribution, "is_heavy", False) else default


def _draw_pmf(ax: Any, distribution: Any, name: str) -> None:
    """Draw the probability mass function over the likely values of a count."""
    low, high = distribution.ppf([_OMITTED_TAIL_MASS, 1 - _omitted_tail_mass(distribution, 0.001)])
    label = "probability"
    if high - low < _MAX_BARS:
        counts = np.arange(low, high + 1)
        ax.bar(counts, distribution.pmf(counts))
    elif high - low < _MAX_PMF_POINTS:
        counts = np.arange(low, high + 1)
        ax.plot(counts, distribution.pmf(counts), marker="")
    else:  # average over bins, since single values could miss the mass, as when a count is always even
        width = (high - low) // _POINTS + 1
        edges = low - 1 + width * np.arange(_POINTS + 1)
        ax.plot(edges[1:] - width / 2, -np.diff(distribution.sf(edges)) / width, marker="")
        label = f"probability, averaged over {width:,.0f} values"
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=name, ylabel=label, ylim=(0, None))


def _grid(distribution: Any, last: float) -> Any:
    """An even grid up to `last`, with quantiles added so that a peak narrower than a step is drawn too."""
    quantiles = distribution.ppf(np.linspace(0.002, 0.98, _POINTS // 4))
    points = np.union1d(np.linspace(0, last, _POINTS), quantiles[quantiles < last])
    return np.unique(points.round()) if distribution.discrete else points


def _draw_density(ax: Any, distribution: Any, name: str) -> None:
    if distribution.discrete:
        _draw_pmf(ax, distribution, name)
        return
    last = distribution.ppf(1 - _omitted_tail_mass(distribution, 0.005))
    if not last:  # almost all the probability is at 0
        last = distribution.isf(distribution.sf(0) / 200) or 1
    times = _grid(distribution, last)
    density = distribution.pdf(times)
    ax.plot(times, density, marker="")
    ax.fill_between(times, density, alpha=0.12)
    ax.set(xlabel=name, ylabel="density", ylim=(0, None))
    if atom := distribution.cdf(0):
        ax.set_title(f"and probability {atom:.3g} at 0", size="small")
    if hasattr(distribution, "atoms_to_draw"):
        points, masses = distribution.atoms_to_draw(times[-1])
        _draw_atoms(ax, points, masses, beside_density=density.any())


def _draw_atoms(ax: Any, points: Any, masses: Any, beside_density: bool) -> None:
    if len(points):
        side = ax.twinx() if beside_density else ax
        side.vlines(points, 0, masses, color="C1")
        side.plot(points, masses, linestyle="", marker="o", color="C1")
        side.set(ylabel="probability of an atom", ylim=(0, 1.1 * masses.max()))


def _draw_tail(ax: Any, distribution: Any, name: str) -> None:
    """Draw the survival function on a log scale, where an exponential or geometric tail is straight."""
    beyond_zero = distribution.sf(0)
    if beyond_zero == 0:
        _centred_text(ax, "always 0")
        return
    last = distribution.isf(_omitted_tail_mass(distribution, _OMITTED_TAIL_MASS) * beyond_zero)
    points = _grid(distribution, last)
    style = "steps-post" if distribution.discrete else "default"
    ax.plot(points, distribution.sf(points), marker="", drawstyle=style)
    ax.set(xlabel=name, ylabel="tail probability", yscale="log")
    if distribution.discrete:
        ax.xaxis.get_major_locator().set_params(integer=True)


def distribution_figure(distribution: Any, title: str, name: str) -> Figure:
    """The density or probability mass function, beside the survival function."""
    figure, (left, right) = new_figure(1, 2)
    _draw_density(left, distribution, name)
    _draw_tail(right, distribution, name)
    figure.suptitle(title)
    return figure


def process_figure(process: Any, path: Any, title: str) -> Figure:
    """The interarrival density, its autocorrelation, and a sample path with the event times `path`."""
    figure, axes = new_figure(2, 2, height=5.2)
    (density, correlation), (lower_left, lower_right) = axes
    _draw_density(density, process.gaps, "interarrival time")
    lags = np.arange(1, _LAGS + 1)
    try:
        values = process.autocorrelation(lags).round(12)
    except InvalidModelError:
        _centred_text(correlation, "the interarrival times are constant")
    else:
        correlation.bar(lags, values, width=0.6)
        if not values.any():
            _centred_text(correlation, "none")
        correlation.axhline(0, color="0.25", linewidth=0.8)
        correlation.set_ylim(min(1.1 * values.min(), -0.005), max(1.1 * values.max(), 0.05))
    correlation.set(xlabel="lag", ylabel="interarrival autocorrelation", xticks=[1, 5, 10, 15, 20])
    lower_right.remove()
    lower_left.set_subplotspec(lower_left.get_gridspec()[1, :])
    _draw_path(lower_left, path, process.rate)
    figure.suptitle(title)
    return figure


def batches_figure(process: Any, path: Any, title: str) -> Figure:
    """The batch size distribution, and a sample path with the customers' arrival times `path`."""
    figure, (left, right) = new_figure(1, 2)
    left.bar(np.arange(1, len(process.sizes) + 1), process.sizes)
    left.xaxis.get_major_locator().set_params(integer=True)
    left.set(xlabel="batch size", ylabel="probability")
    _draw_path(right, path, process.rate)
    right.set(xlabel="time, with a mark at each batch", ylabel="customers so far")
    figure.suptitle(title)
    return figure


def classes_figure(path: Any, classes: Any, count: int, title: str) -> Figure:
    """A sample of arrival times, `path`, with a row for each of `count` classes, as marked by `classes`."""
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
    for ax, (name, distributions) in zip(axes, panels.items(), strict=True):
        last = max(
            distribution.isf(_COMPARISON_TAIL_MASS * distribution.sf(0)) if distribution.sf(0) else 0
            for distribution in distributions.values()
        )
        if last == 0:
            _centred_text(ax, "always 0")
            continue
        points = np.linspace(0, last, _POINTS // 2)
        for label, distribution in distributions.items():
            ax.plot(points, distribution.sf(points), label=label, marker="")
        highest = max(distribution.sf(0) for distribution in distributions.values())
        limits = _COMPARISON_TAIL_MASS * highest, 1.3 * highest
        ax.set(xlabel=name, ylabel="tail probability", yscale="log", ylim=limits)
    if len(distributions) > 1:
        axes[-1].legend(frameon=False, fontsize="small")
    figure.suptitle(title)
    return figure


def tandem_figure(serving: list[float], waiting: list[float], exact: list[bool]) -> Figure:
    """The mean numbers in service and waiting at each station of a tandem queue."""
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


def solution_figure(number_in_system: Any, wait: Any, sojourn: Any, title: str) -> Figure:
    """The distribution of the number in the system, beside the tails of the waiting and sojourn times.

    `wait` and `sojourn` are functions that return the distributions, since these may be too large to compute.
    """
    figure, (left, right) = new_figure(1, 2)
    _draw_pmf(left, number_in_system, "number in the system")
    try:
        distributions = {"waiting time": wait(), "sojourn time": sojourn()}
        sojourn_time = distributions["sojourn time"]
        is_discrete = sojourn_time.discrete
        right.set(xlabel="time t (slots)" if is_discrete else "time t", ylabel="P(time > t)")
        last = sojourn_time.ppf(1 - _omitted_tail_mass(sojourn_time, 0.005))
        times = np.linspace(0, last, 120)
        times = np.unique(times.round()) if is_discrete else times
        style = "steps-post" if is_discrete else "default"
        for label, distribution in distributions.items():
            right.plot(times, distribution.sf(times), label=label, marker="", drawstyle=style)
        right.legend()
    except ModelTooLargeError:
        _centred_text(right, "the times are too large to draw")
    figure.suptitle(title)
    return figure
