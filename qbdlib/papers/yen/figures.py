"""The thesis's figures."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qbdlib._checks import Array
from qbdlib.display import diagram, draw_lines, lines, new_figure
from qbdlib.papers.yen import methods, tables
from qbdlib.papers.yen.model import arrivals, queue
from qbdlib.queues.station.queue import Queue

_PROGRAM = "RA by the thesis's program"


def system() -> Figure:
    """A diagram of the two arrival streams, the queue and the servers."""
    nodes = {
        "queue": (4.4, 0.0),
        "server 1": (6.2, 1.0),
        "…": (6.2, 0.0),
        "server n": (6.2, -1.0),
        "#out": (7.8, 0.0),
    }
    edges = [("queue", "server 1", "", 0.0), ("queue", "server n", "", 0.0)]
    edges += [(server, "#out", r"$\mu$", 0.0) for server in ("server 1", "server n")]
    for letter, y in ("lambda", 1.0), ("gamma", -1.0):
        active, paused = f"phase 1#{letter}", f"phase 2#{letter}"
        nodes |= {paused: (0, y), active: (2.4, y)}
        edges += [(active, paused, rf"$(1-p)\{letter}_1$", 0.45), (paused, active, rf"$\{letter}_2$", 0.45)]
        edges.append((active, "queue", rf"$p\{letter}_1$", 0))
    return diagram(nodes, edges)


def distribution(p: float, n: int, mu: float) -> Figure:
    return queue(p, n, mu).solve().plot()


def cost_and_error(p: float, load: float, servers: Sequence[int]) -> Figure:
    """Each method's operation count and largest error, in the same colour in both panels."""
    named: dict[str, list[Callable[[Queue], Array]]] = {
        "MA and RA": [methods.matrix_geometric, methods.ramaswami],
        "LU as published": [methods.lu_as_published],
        "stable LU": [methods.block_lu],
    }

    def error(method: Callable[[Queue], Array], model: Queue) -> float:
        exact = np.array(list(map(model.solve().level, range(model.servers + 1))))
        try:
            return max(float(np.abs(method(model) - exact).max()), 1e-17)
        except np.linalg.LinAlgError:  # the published LU met a singular pivot, and has no point to plot
            return np.nan

    def errors(n: int) -> dict[str, float]:
        model = queue(p, n, arrivals(p).rate / load / n)
        return {name: max(error(method, model) for method in group) for name, group in named.items()}

    figure, (left, right) = new_figure(1, 2, 2.9)
    operations = tables.by("servers", servers, lambda n: methods.operations(n, 4))
    draw_lines(left, operations, "operations", log=True)
    draw_lines(right, tables.by("servers", servers, errors), "largest error", log=True)
    right.get_legend().remove()
    return figure


def method_errors(p: float, n: int, mu: float) -> Figure:
    correct, faulty = (tables.levels(queue(p, n, mu), n + 10, slip) for slip in (False, True))
    both = pd.DataFrame({"MA, RA and LU": correct["MA"], _PROGRAM: faulty["RA"]})
    return lines(both.rename_axis("number in the system"), "probability")


def correlations(p: float, n: int, mu: float, customers: int = 50_000, seed: int = 0) -> Figure:
    frame = tables.correlation_routes(queue(p, n, mu), customers, seed)
    figure = lines(frame.iloc[:, :3], "correlation")
    figure.axes[0].fill_between(frame.index, frame["95% low"], frame["95% high"], color="0.9")
    return figure


def _four_methods(ps: Sequence[float], n: int, mu: float, runs: int, seed: int) -> pd.DataFrame:
    """P(nobody waits) by MA, by the thesis's program for RA, by LU and by simulation."""
    frame = tables.empty_rates(ps, n, mu, slip=True).rename(columns={"RA": _PROGRAM})
    return frame.join(tables.simulated(ps, n, mu, runs, seed)["simulated"])


def empty_rates(ps: Sequence[float], n: int, mu: float, runs: int, seed: int) -> Figure:
    return lines(_four_methods(ps, n, mu, runs, seed), "P(nobody waits)")


def relative_errors(ps: Sequence[float], n: int, mu: float, runs: int, seed: int) -> Figure:
    frame = _four_methods(ps, n, mu, runs, seed)
    simulated = frame.pop("simulated")
    return lines(100 * (frame.div(simulated, axis=0) - 1), "difference (%)")


def many_servers(
    measure: Callable[[Queue], float], label: str, servers: Sequence[int], capacity: float
) -> Figure:
    """`measure` against the load, for p = 0.1 to 0.9 and n mu = `capacity`."""
    ps = tables.stable([k / 10 for k in range(1, 10)], 1, capacity)
    frame = tables.by("p", ps, lambda p: {f"n = {n}": measure(queue(p, n, capacity / n)) for n in servers})
    figure = lines(frame.set_index(tables.loads(ps, capacity)["load"]), label)
    figure.axes[0].legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
