"""The paper's tables and figures, and a test of its conjecture."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qbdlib.display import diagram, lines, new_figure
from qbdlib.papers.zhou_gans.extensions import data_processor
from qbdlib.papers.zhou_gans.theorem import Model, Stable

SWITCHES = [(0.6, 0.3), (0.3, 0.6), (0.9, 0.15), (0.15, 0.9), (0.15, 0.15), (0.55, 0.55), (0.9, 0.9)]


def cases(rate: float, slow_rates: list[float], fast: float) -> dict[str, Model]:
    return {f"{slow:g}, {a}, {b}": Model(rate, slow, fast, a, b) for slow in slow_rates for a, b in SWITCHES}


def _frame(rows: dict[str, dict[str, float | str]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="slow rate, pSF, pFS"))


def table_1(models: dict[str, Model]) -> pd.DataFrame:
    def row(model: Model) -> dict[str, float | str]:
        if (load := model.queue().load) >= 1:
            return {"load": load, "Q of M/H2/1": "unstable"}
        modulated, independent = Stable(model).waiting, Stable(model.independent()).waiting
        return {
            "load": load,
            "Q": modulated,
            "Q of M/H2/1": independent,
            "difference": independent / modulated - 1,
        }

    return _frame({name: row(model) for name, model in models.items()})


def _change(before: float, after: float) -> float:
    """The relative change, or NaN if a loss probability has underflowed at a very large capacity."""
    return after / before - 1 if min(before, after) > 1e-290 else np.nan


def table_2(models: dict[str, Model], capacity: int) -> pd.DataFrame:
    def row(model: Model) -> dict[str, float | str]:
        modulated, independent = Stable(model, capacity), Stable(model.independent(), capacity)
        one, other = (float(x.level(capacity).sum()) for x in (modulated, independent))
        return {
            "Q difference": _change(modulated.waiting, independent.waiting) if capacity > 1 else np.nan,
            "loss": one,
            "loss of M/H2/1/N": other,
            "loss difference": _change(one, other),
        }

    return _frame({name: row(model) for name, model in models.items()})


def two_readings(models: dict[str, Model], capacity: int) -> pd.DataFrame:
    """The loss probability when only served jobs change the modulating state, and when all arrivals do."""

    def row(x: Model) -> dict[str, float | str]:
        moved = data_processor(x.rate, [x.slow, x.fast], x.switching, capacity).levels.pmf(capacity)
        return {
            "services move the chain": float(Stable(x, capacity).level(capacity).sum()),
            "all arrivals move it": moved,
        }

    return _frame({name: row(model) for name, model in models.items()})


def search(trials: int, seed: int) -> pd.DataFrame:
    """A random search for counterexamples to Conjecture 1, which orders each measure against M/H2/1.

    Half of the queues have their switching probabilities drawn on a logarithmic scale, so as to include long
    runs of slow or fast services.
    """
    rng, breaches = np.random.default_rng(seed), dict[str, list[float]]()
    for _ in range(trials):
        a, b = 10 ** rng.uniform(-2.5, 0, 2) if rng.random() < 0.5 else rng.uniform(0.01, 1, 2)
        fast = 10 ** rng.uniform(0.1, 2)
        N = int(rng.integers(2, 15))
        load = rng.uniform(0.05, 2)
        model = Model(load * (a + b) / (b + a / fast), 1, fast, a, b)
        for capacity in [N, None] if load < 0.99 else [N]:
            modulated, independent = (x.queue(capacity).solve() for x in (model, model.independent()))
            queue_ratio = independent.number_in_queue.mean() / modulated.number_in_queue.mean()
            ratios = {f"Q, {'finite' if capacity else 'infinite'} room": queue_ratio}
            ratios |= {"loss": independent.loss_probability / modulated.loss_probability} if capacity else {}
            for name, ratio in ratios.items():
                case = f"{name}, load {'below' if load < 1 else 'above'} 1"
                breaches.setdefault(case, []).append((1 - ratio) * np.sign(a + b - 1))
    rows = {name: (len(x), sum(v > 1e-9 for v in x), max(0.0, *x)) for name, x in sorted(breaches.items())}
    columns = ["trials", "counterexamples", "largest relative breach"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)


def conjecture_map(rate: float, slow: float, fast: float) -> Figure:
    """Contours of the relative difference in mean queue length between M/H2/1 and the modulated queue."""
    ps = np.linspace(0.04, 1, 25)
    models = [Model(rate, slow, fast, a, b) for b in ps for a in ps]
    ratios = [
        Stable(x.independent()).waiting / Stable(x).waiting - 1 if x.queue().load < 0.999 else np.nan
        for x in models
    ]
    figure, ax = new_figure(height=3.3)
    values = np.reshape(ratios, (25, 25)).round(10) * 100
    contours = ax.contour(ps, ps, values, [-40, -20, -10, -5, 5, 10], colors="#0072B2", linestyles="solid")
    ax.clabel(contours, fmt=lambda level: f"{level:+.0f}%".replace("-", "\N{MINUS SIGN}"), inline_spacing=12)
    if np.isnan(values).any():
        ax.contourf(ps, ps, np.isnan(values), [0.5, 1.5], colors="0.85")
    ax.plot([0, 1], [1, 0], color="black", marker="", label="$p_{SF} + p_{FS} = 1$")
    ax.set(xlabel="$p_{SF}$", ylabel="$p_{FS}$", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def growth(model: Model) -> Figure:
    """The growth of rounding error in Theorem 1 as written, beside the numerically stable solution."""
    (R1, R2, K1, K2), stable, power = model.theorem_1(), Stable(model), np.linalg.matrix_power
    rows = [
        (abs(((power(R1, n) @ K1 + power(R2, n) @ K2) @ stable.level(0)).sum()), stable.level(n).sum())
        for n in range(17)
    ]
    frame = pd.DataFrame(rows, columns=["both series, as written", "the decaying series alone"])
    return lines(frame.rename_axis("n"), "|P(n in the system)|", log=True)


def distribution(rate: float, slow: float, fast: float, p_sf: float, p_fs: float) -> Figure:
    model = Model(rate, slow, fast, p_sf, p_fs)
    both = {"modulated": Stable(model), "independent": Stable(model.independent())}
    pmfs = {name: [solution.level(n).sum() for n in range(25)] for name, solution in both.items()}
    return lines(pd.DataFrame(pmfs).rename_axis("n"), "probability", log=True)


def transitions(cuts: bool = False) -> Figure:
    """The transition diagram; with `cuts`, also the two cuts across which the flow is balanced."""
    nodes = {
        (f"{s}, {n}" if n < 3 else f"…#{s}"): (2.6 * n, y)
        for s, y in (("S", 2.0), ("F", 0.0))
        for n in range(4)
    }
    names, edges = list(nodes), []
    for own, other, s, t, bend in (0, 4, "S", "F", 0.3), (4, 0, "F", "S", -0.3):
        for n in range(3):
            edges.append((names[own + n], names[own + n + 1], r"$\lambda$", -bend))
            edges.append((names[own + n + 1], names[own + n], rf"$\mu_{s} p_{{{s}{s}}}$", 0.0))
            edges.append((names[own + n + 1], names[other + n], rf"$\mu_{s} p_{{{s}{t}}}$", -bend * 0.8))
    figure = diagram(nodes, edges, 3.2)
    if cuts:
        figure.axes[0].axvline(3.15, color="#D55E00", linestyle="--", label="cut 1")
        figure.axes[0].axhline(1, color="#009E73", linestyle=":", label="cut 2")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
