"""Goodness-of-fit plots, which compare a fitted model with its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError
from qbdlib.fitting.likelihood import as_durations
from qbdlib.processes import MAP, PH

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@watched("plotting")
def plot_fit(model: PH | MAP, samples: ArrayLike) -> "Figure":
    """Plot the survival function and quantiles of a fitted model against those of the samples.

    For a MAP, the samples are successive interarrival times. Their autocorrelation and the arrival counts
    over time are then compared as well.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> samples = qbd.erlang(2, 2).rvs(500, random_state=0)
    >>> figure = qbd.plot_fit(qbd.fit_ph(samples, phases=2), samples)
    >>> [ax.get_ylabel() for ax in figure.axes]
    ['survival function', 'time, fit']
    """
    from qbdlib.display import new_figure

    if not isinstance(model, PH | MAP):
        raise InvalidModelError(f"model must be a PH or a MAP; got {model!r:.60}")
    values = as_durations(samples, "samples")
    if isinstance(model, PH):
        figure, axes = new_figure(1, 2)
        draw_distribution(axes, model, values, "time")
    else:
        figure, axes = new_figure(2, 2, height=5.6)
        draw_process(axes, model, values, "")
    return figure


def _label(ax: Any, **labels: str) -> None:
    ax.set(**labels)
    ax.legend(frameon=False, fontsize="small")


def draw_distribution(axes: Any, model: Any, values: Array, name: str) -> None:
    """Draw the empirical and fitted survival functions, and a Q-Q plot, on a pair of axes."""
    tail, quantiles = axes
    ordered = np.sort(values[values > 0])
    ranks = np.unique(np.geomspace(1, len(ordered), 200).round().astype(int))
    points = ordered[-ranks]
    tail.plot(points, ranks / len(values), marker="", drawstyle="steps-post", label="data")
    tail.plot(points, model.sf(points), marker="", label="fit")
    tail.set(yscale="log", ylim=(0.3 / len(values), 1.5))
    _label(tail, xlabel=name, ylabel="survival function")
    probabilities = 1 / (1 + np.exp(np.linspace(4.6, -min(np.log(len(values)), 7), 40)))
    empirical, fitted = np.quantile(values, probabilities), model.ppf(probabilities)
    quantiles.loglog(empirical[empirical > 0], fitted[empirical > 0], linestyle="", label="quantiles")
    quantiles.loglog(fitted[[0, -1]], fitted[[0, -1]], marker="", label="perfect fit")
    if fitted[-1] < 30 * fitted[0]:  # Matplotlib would crowd so short an axis with labels
        quantiles.set(xscale="linear", yscale="linear")
    _label(quantiles, xlabel=f"{name}, data", ylabel=f"{name}, fit")


def draw_process(axes: Any, model: MAP, interarrival_times: Array, unit: str) -> None:
    """Draw the interarrival distribution, the autocorrelation and the arrival counts on 2 by 2 axes."""
    draw_distribution(axes[0], model.gaps, interarrival_times, f"interarrival time{unit}")
    correlation, counts = axes[1]
    lags = np.arange(1, min(51, len(interarrival_times)))
    centred = interarrival_times - interarrival_times.mean()
    empirical = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred or 1)
    correlation.plot(lags, empirical, marker="", label="data")
    correlation.plot(lags, model.autocorrelation(lags), marker="", label="fit")
    _label(correlation, xlabel="lag", ylabel="autocorrelation")
    edges = np.linspace(0, interarrival_times.sum(), min(60, len(interarrival_times)) + 1)
    simulated = model.rvs(3 * len(interarrival_times) + 100, 0).cumsum()
    for name, times in ("data", interarrival_times.cumsum()), ("simulated from the fit", simulated):
        histogram = np.where(edges[:-1] < times[-1], np.histogram(times, edges)[0], np.nan)
        counts.plot((edges[1:] + edges[:-1]) / 2, histogram, marker="", linewidth=1, label=name)
    counts.set_ylim(0, 1.3 * counts.get_ylim()[1])
    _label(counts, xlabel=f"time{unit}", ylabel=f"arrivals in {edges[1]:.3g} {unit.strip(' ()')}".rstrip())
