"""The pages of the reference, which Sphinx fills from the docstrings."""

import inspect
import math
from typing import Any

import qbdlib as qbd
from qbdlib import display
from qbdlib.logs.reader import Log
from qbdlib.queues.fluid.solution import FluidSolution
from qbdlib.queues.multiclass.solution import ClassSolution
from qbdlib.staffing.log_plan import LogPlan
from qbdlib.staffing.plan import Plan
from qbdlib.staffing.report import Analysis

INTERNAL = {"exact_moment", "from_chain", "from_parts", "from_source", "value_and_error"}
INTERNAL |= {"tail", "reach", "far_tail_start", "floor", "shifted", "masses"}
INTERNAL |= {"quadrature_rule", "moments_beyond", "mgf_minus_one", "numerical_support_end", "rough_median"}
INTERNAL |= {"breakpoints", "is_heavy", "atoms_to_draw", "mass_at_infinity"}
"""Methods that have no underscore because other modules of the library call them."""

# The title of each page, by the part of the library that its names come from.
_TITLES = {
    "processes": "Distributions and processes",
    "queues": "Queues and solutions",
    "simulation": "Simulation",
    "chains": "Chains",
    "fitting": "Fitting",
    "logs": "Logs",
    "staffing": "Staffing",
    "sweeps": "Sweeps",
    "display": "Display",
    "errors": "Errors",
}


def returned_classes() -> list[type]:
    """Those that users never name, but get from a call."""
    one, slot = qbd.exponential(1), qbd.DPH([1], [[0.5]])
    queue, unlimited = qbd.Queue(qbd.poisson(0.5), one), qbd.Queue(one, one, math.inf)
    solution, run = queue.solve(), queue.simulate(2000)
    returned: list[Any] = [solution, solution.number_in_system, solution.waiting_time, solution.departures]
    returned += [qbd.Queue(qbd.DPH([1], [[0.7]]), slot).solve(), unlimited.solve()]
    returned += [queue.chain().solve(), unlimited.chain().solve()]
    returned += [run, run.waiting_time, run.wait_probability]
    returned += [qbd.deterministic(1)]
    day = qbd.TimeVaryingQueue([1], one, 1, 1)
    returned += [queue.transient(1), queue.chain().transient(1), day.solve(), day.simulate(60)]
    classes, fluid = qbd.MulticlassQueue([one * 2], [one]), qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 9)
    line = qbd.Tandem(one * 2, [one])
    returned += [classes.solve(), classes.simulate(2000), classes.simulate(2000).classes[0]]
    returned += [fluid.simulate(2000), line.solve(), line.simulate(2000)]
    return list(
        dict.fromkeys([*map(type, returned), ClassSolution, FluidSolution, Log, Analysis, Plan, LogPlan])
    )


def _entry(name: str, thing: Any) -> str:
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}\n"
    if issubclass(thing, Exception):
        return f".. autoexception:: {name}\n"
    options = [":members:", ":inherited-members: tuple", f":exclude-members: {', '.join(sorted(INTERNAL))}"]
    return "\n   ".join([f".. autoclass:: {name}", *options]) + "\n"


def pages() -> dict[str, str]:
    """The text of each page by its name. A page has its exported names, then the classes that they return."""
    named = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (qbd, display)
        for name in module.__all__
    }
    del named["qbdlib.__version__"]
    named |= {f"{cls.__module__}.{cls.__name__}": cls for cls in returned_classes()}
    written = {part: f"{title}\n{'=' * len(title)}\n" for part, title in _TITLES.items()}
    for name, thing in named.items():
        written[thing.__module__.split(".")[1]] += "\n" + _entry(name, thing)
    return written
