"""The chapter's steps as tables, and the figures that go beyond it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qbdlib.display import draw_lines, lines, new_figure
from qbdlib.papers._geometric import Powers
from qbdlib.papers.product_form.methods import FormResult, Result, exact, published_fit, system
from qbdlib.papers.product_form.model import Model, example


def label(key: str) -> str:
    """The name of a row or a column, as it is shown."""
    if re.fullmatch(r"[uv]\d", key):
        return f"${key[0]}$, entry {key[1]}"
    if re.fullmatch(r"[a-z]\d?|F[as]", key):
        return f"${key[0]}_{key[1]}$" if key[1:] else f"${key}$"
    return {"pi": "$p_n$", "root, n": "root, $n$"}.get(key, key)


def _phases(model: Model) -> list[str]:
    return [f"({i + 1},{j + 1})" for i in range(model.arrivals.phases) for j in range(model.service.phases)]


def transforms(model: Model) -> pd.DataFrame:
    """The LSTs Fa and Fs. For two phases of equal rate r, each is c1 / (x + r) + c2 / (x + r)^2."""
    sides = {"Fa": (model.arrivals.T, model.t1), "Fs": (model.service.T, model.t2)}
    rows = {name: [-T[0, 0], t[0], T[0, 1] * t[1]] for name, (T, t) in sides.items()}
    return pd.DataFrame(rows, ["r", "c1", "c2"]).T


def roots(fit: FormResult) -> pd.DataFrame:
    """Steps 1, 2 and 6, for real roots."""
    forms = fit.forms
    columns = {"x": forms.x, "w": np.exp(forms.log_w)}
    for name, rows in {"u": forms.u, "v": forms.v}.items():
        columns |= {f"{name}{i}": column for i, column in enumerate(rows.T, 1)}
    columns["b"] = fit.b
    index = pd.RangeIndex(1, len(forms.x) + 1, name="root")
    return pd.DataFrame({name: column.real for name, column in columns.items()}, index)


def products(fit: FormResult) -> pd.DataFrame:
    """Step 3: the product forms w^(n-1) (u kron v), for each root and interior level."""
    rows = {
        f"{a},{n}": (np.exp((n - 1) * log_w) * shape).real
        for a, (log_w, shape) in enumerate(zip(fit.forms.log_w, fit.forms.shapes, strict=True), 1)
        for n in range(1, fit.model.capacity)
    }
    return pd.DataFrame(rows, _phases(fit.model)).T.rename_axis("root, n")


def equations(fit: FormResult) -> pd.DataFrame:
    """Step 5 as printed, with b for unknowns."""
    model, k, count = fit.model, fit.model.arrivals.phases, len(fit.b)
    powers = Powers(fit.forms.log_w, 1, model.capacity - 1)
    A = system(model, fit.forms, powers)
    A[:, k : k + count] /= powers.at(1)
    names = [f"P0({i + 1})" for i in range(k)] + [f"b{a + 1}" for a in range(count)]
    names += [f"PN{phase}" for phase in _phases(model)]
    # Entries that cancel exactly are left with rounding noise in proportion to their column.
    cleaned = np.where(abs(A) < 1e-13 * abs(A).max(axis=0), 0, A.real)
    return pd.DataFrame(cleaned, pd.RangeIndex(1, len(A) + 1, name="equation"), names)


def levels(result: Result) -> pd.DataFrame:
    """Steps 6 to 8. Level 0 has no service phase; its entries stand under service phase 1."""
    model = result.model
    empty = np.full((model.arrivals.phases, model.service.phases), np.nan)
    empty[:, 0] = result.level(0)
    rows = [empty.ravel(), *(result.level(n) for n in range(1, model.capacity + 1))]
    frame = pd.DataFrame(rows, columns=_phases(model)).rename_axis("n")
    return frame.assign(pi=frame.sum(axis=1))


def _three(lam: float, mu: float, capacity: int) -> dict[str, Result]:
    """The published fit, unless the load is 1, and the exact solutions for held and for lost arrivals."""
    held, lost = example(lam, mu, capacity), example(lam, mu, capacity, "lost")
    fit: dict[str, Result] = {"published": published_fit(held)} if lam != mu else {}
    return fit | {"exact, held": exact(held), "exact, lost": exact(lost)}


def comparison(lam: float, mu: float, capacity: int) -> pd.DataFrame:
    columns = {
        name: [result.pmf(0), result.pmf(capacity), result.loss_probability, result.mean(), result.residual]
        for name, result in _three(lam, mu, capacity).items()
    }
    return pd.DataFrame(columns, ["idle", "full", "share refused", "mean number", "residual"])


def distribution(lam: float, mu: float, capacity: int) -> Figure:
    results = _three(lam, mu, capacity)
    frame = pd.DataFrame({name: levels(result)["pi"] for name, result in results.items()})
    return lines(frame.rename_axis("customers, $n$"), "$p_n$")


def _error(load: float, capacity: int) -> float:
    """The published method's largest error in pi_n."""
    model = example(5 * load, 5, capacity)
    return float((levels(published_fit(model)) - levels(exact(model)))["pi"].abs().max())


def errors(capacities: Sequence[int], loads: Sequence[float]) -> Figure:
    """The published method's largest error in pi_n, against N and against the load."""
    figure, (left, right) = new_figure(1, 2, height=2.6)
    by_capacity = {f"load {load}": {N: _error(load, N) for N in capacities} for load in (0.8, 0.95, 1.25)}
    by_load = {f"N = {N}": {load: _error(load, N) for load in loads} for N in (4, 7, 15)}
    against_capacity = pd.DataFrame(by_capacity).rename_axis("capacity, $N$")
    draw_lines(left, against_capacity, "largest error in $p_n$", log=True)
    draw_lines(right, pd.DataFrame(by_load).rename_axis(r"load, $\rho$"), "", log=True)
    return figure
