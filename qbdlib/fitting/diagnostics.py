"""Pictures of a fit beside its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import as_vector
from qbdlib.processes import MAP, PH, as_process

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_fit(axes: Any, model: PH | MAP, samples: ArrayLike, name: str) -> None:
    """Tail, quantiles, autocorrelation and counts over time, on four axes."""
    import pandas as pd

    from qbdlib._plotting import draw_lines

    x, process = as_vector(samples, "samples"), as_process(model, "model")
    law, tails, lags = (
        process._gap,
        np.geomspace(0.95, min(2 / len(x), 0.5), 45),
        np.arange(1, min(51, len(x))),
    )
    points, centred = np.quantile(x, 1 - tails), x - x.mean()
    draw_lines(
        axes[0],
        pd.DataFrame({"data": tails, "fit": law.sf(points)}, pd.Index(points, name=name)),
        "tail",
        True,
    )
    quantiles = pd.DataFrame(
        {"data": points, "fit": law.isf(tails)}, pd.Index(points, name=f"quantile of {name}")
    )
    draw_lines(axes[1], quantiles, "quantile")
    seen = [centred[k:] @ centred[:-k] / max(centred @ centred, 1e-300) for k in lags]
    correlations = {"data": seen, "fit": process.autocorrelation(lags).round(10)}
    draw_lines(axes[2], pd.DataFrame(correlations, pd.Index(lags, name=f"lag of {name}")), "correlation")
    edges, runs = np.linspace(0, x.sum(), 61), {"data": x, "one run of the fit": process.rvs(3 * len(x), 0)}
    counts = {label: np.histogram(np.cumsum(run), edges)[0] for label, run in runs.items()}
    draw_lines(axes[3], pd.DataFrame(counts, pd.Index(edges[1:], name=f"running sum of {name}")), "count")


def plot_fit(model: PH | MAP, samples: ArrayLike) -> "Figure":
    """A fitted PH or MAP beside the successive `samples` that it was fitted to."""
    from qbdlib._plotting import new_figure

    figure, axes = new_figure(2, 2, 5)
    draw_fit(axes.ravel(), model, samples, "values")
    return figure
