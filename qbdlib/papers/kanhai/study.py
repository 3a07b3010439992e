"""The thesis's tables and figures."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qbdlib.display import diagram, draw_lines, lines, new_figure
from qbdlib.fitting.coxian import approximate_coxian
from qbdlib.papers.kanhai.coxian import double_root_curve
from qbdlib.papers.kanhai.erlang import ErlangQueue, coefficients
from qbdlib.processes import poisson
from qbdlib.queues.station.queue import Queue


def roots_table(model: ErlangQueue, scaled: bool = False, digits: int | None = None) -> pd.DataFrame:
    """The roots x_k and the coefficients A_k and c_k.

    With `scaled`, the column A holds (1 - rho) A. With `digits`, the roots are rounded first.
    """
    x = model.roots if digits is None else model.roots.round(digits)
    A = coefficients(x)
    c = (1 - model.queue.load) * A
    columns = {
        "Re x": x.real,
        "Im x": x.imag,
        "Re A": (c if scaled else A).real,
        "Re c": c.real,
        "Im c": c.imag,
    }
    frame = pd.DataFrame(columns, pd.RangeIndex(1, model.r + 1, name="k"))
    frame.loc[model.r + 1, ["Re x", "Im x"]] = [1.0, 0.0]
    return frame


def phases_table(model: ErlangQueue, digits: int = 15) -> pd.DataFrame:
    """pi_n from roots rounded to `digits` decimals, beside its exact value."""
    n = np.arange(8)
    values = (model.c * model.roots.round(digits) ** n[:, None]).sum(axis=1).real
    return pd.DataFrame({"pi": values, "exactly": list(map(str, model.fractions(8)))}).rename_axis("n")


def flow(kind: str) -> Figure:
    """The transition diagram for three service phases: by "customers", by "work", or for "coxian" service."""
    if kind == "work":
        services = [(str(n + 1), str(n), r"$\mu$", 0.0) for n in range(6)]
        arrivals = [(str(n), str(n + 3), r"$\lambda$", -0.4) for n in range(4)]
        return diagram({str(n): (1.3 * n, 0) for n in range(7)}, services + arrivals, 1.8)
    cox = kind == "coxian"
    name = {(n, j): f"{n}, {j + 1 if cox else 3 - j}" for n in (1, 2) for j in range(3)}
    name |= {(3, j): f"…#{j}" for j in range(3)}
    edges = [("0", name[1, 0], r"$\lambda$", -0.25)]
    for n, j in itertools.product((1, 2), range(3)):
        here = name[n, j]
        edges.append((here, name[n + 1, j], r"$\lambda$", 0.25 if j else -0.25))
        if j < 2:
            edges.append((here, name[n, j + 1], rf"$p_{j + 1}\mu_{j + 1}$" if cox else r"$\mu$", 0.0))
        if cox or j == 2:
            edges.append((here, name.get((n - 1, 0), "0"), f"$s_{j + 1}$" if cox else r"$\mu$", 0.0))
    edges.append((name[3, 2], name[2, 0], "", 0.0))
    return diagram({"0": (0, 0)} | {here: (2.8 * n, -1.2 * j) for (n, j), here in name.items()}, edges, 2.6)


def crossings(orders: Sequence[int], load: float, marked: bool = False) -> Figure:
    """Both sides of (2.7), for lambda = 1."""
    figure, axes = new_figure(1, len(orders))
    for ax, r in zip(np.ravel(axes), orders, strict=True):
        model, x = ErlangQueue(1, r, r / load), np.linspace(-1.2, 1.4, 260)
        with np.errstate(divide="ignore"):
            curve = np.where(np.abs(x**r) > 1 / (5 * model.mu), 1 / x**r, np.nan)
        sides = {r"$\lambda + \mu - \mu x$": 1 + model.mu * (1 - x), r"$\lambda / x^r$": curve}
        draw_lines(ax, pd.DataFrame(sides, pd.Index(x, name="x")), "value")
        real = np.append(model.roots[model.roots.imag == 0].real, 1)
        ax.plot(real, 1 / real**r, "o", color="black", linestyle="")
        ax.set(title=f"r = {r}", ylim=(-model.mu, 4 * model.mu))
        ax.legend(frameon=False, fontsize="small", loc="upper right")
        if marked:
            ax.axvspan(-1, 1, color="0.93", zorder=0)
    return figure


def sinusoid(r: int, load: float) -> Figure:
    """The roots in the unit disc, and pi_n split into its terms."""
    model, n = ErlangQueue(1, r, r / load), np.arange(max(16, 4 * r))
    figure, (left, right) = new_figure(1, 2)
    angle = np.linspace(0, 2 * np.pi, 100)
    left.plot(np.cos(angle), np.sin(angle), color="0.6", marker="")
    left.plot(model.roots.real, model.roots.imag, "o", color="#0072B2", linestyle="")
    left.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    terms = model.terms(n)
    parts = {r"$\pi_n$": terms.sum(axis=1), "largest root": terms[:, -1]}
    parts |= {f"wave {k + 1}": terms[:, k] for k in range(min(r // 2, 4))}
    draw_lines(right, pd.DataFrame(parts).rename_axis("phases of work n"), "probability")
    return figure


def curve(ks: Sequence[float]) -> Figure:
    """The curves in the (p_1, p_2) plane on which B has a double eigenvalue."""
    p1 = np.linspace(0.005, 1, 200)
    curves = {rf"$\kappa$ = {k:g}": double_root_curve(k, p1) for k in ks}
    return lines(pd.DataFrame(curves, pd.Index(p1, name="$p_1$")), "$p_2$")


def approximations(law: Any, steps: Sequence[int], subphases: int) -> Figure:
    """The cdf of a distribution, and those of its Coxian approximations."""
    x = np.linspace(0, 3 * law.mean(), 150)
    columns = {"target": law.cdf(x)}
    for n in steps:
        columns[f"{n} step{'s' * (n != 1)}"] = approximate_coxian(law, n, subphases).cdf(x)
    figure = lines(pd.DataFrame(columns, pd.Index(x, name="x")), "P(service time ≤ x)")
    figure.axes[0].lines[0].set(color="0.8", linewidth=5)  # wide, so that a close fit does not hide it
    figure.axes[0].legend(frameon=False, fontsize="small")
    return figure


def convergence(
    laws: dict[str, Any], steps: Sequence[int], subphases: int, load: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two tables of the accuracy of the Coxian approximations.

    The first is the area between the cdfs, up to four times the mean and in units of the mean. The second is
    the mean number in the M/Cox/1 system, beside the Pollaczek-Khinchine value for M/G/1.
    """
    areas, means = {}, {}
    for name, service in laws.items():
        fits = {f"{n} step{'s' * (n != 1)}": approximate_coxian(service, n, subphases * n) for n in steps}
        x = (np.arange(800) + 0.5) / 200 * service.mean()
        areas[name] = {key: 4 * np.abs(fit.cdf(x) - service.cdf(x)).mean() for key, fit in fits.items()}
        means[name] = {
            key: Queue(poisson(load / service.mean()), fit).solve().number_in_system.mean()
            for key, fit in fits.items()
        }
        scv = service.var() / service.mean() ** 2
        means[name]["Pollaczek-Khinchine"] = load + load**2 * (1 + scv) / 2 / (1 - load)
    return pd.DataFrame(areas).T, pd.DataFrame(means).T
