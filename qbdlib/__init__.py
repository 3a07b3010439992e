"""Matrix-analytic queueing theory: exact solvers and a compendium of five published sources."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from qbdlib._version import __version__

if TYPE_CHECKING:
    from qbdlib.analysis import analyze
    from qbdlib.chains import QBD, g_matrix, gm1_rate_matrix, mg1_g_matrix, rate_matrix
    from qbdlib.errors import (
        AccuracyWarning,
        ConvergenceError,
        InvalidModelError,
        ModelTooLargeError,
        QbdError,
        UnstableQueueError,
    )
    from qbdlib.fitting.coxian import approximate_coxian
    from qbdlib.fitting.diagnostics import plot_fit
    from qbdlib.fitting.logs import read_log
    from qbdlib.fitting.map import fit_map
    from qbdlib.fitting.moments import fit_moments
    from qbdlib.fitting.ph import fit_ph
    from qbdlib.processes import (
        DMAP,
        DPH,
        MAP,
        PH,
        coxian,
        erlang,
        exponential,
        hyperexponential,
        mmpp,
        poisson,
        superpose,
    )
    from qbdlib.queues.queue import Queue
    from qbdlib.queues.simulation import replay
    from qbdlib.queues.staffing import min_servers
    from qbdlib.sweeps import sweep

__all__ = [
    "DMAP",
    "DPH",
    "MAP",
    "PH",
    "QBD",
    "AccuracyWarning",
    "ConvergenceError",
    "InvalidModelError",
    "ModelTooLargeError",
    "QbdError",
    "Queue",
    "UnstableQueueError",
    "__version__",
    "analyze",
    "approximate_coxian",
    "coxian",
    "erlang",
    "exponential",
    "fit_map",
    "fit_moments",
    "fit_ph",
    "g_matrix",
    "gm1_rate_matrix",
    "hyperexponential",
    "mg1_g_matrix",
    "min_servers",
    "mmpp",
    "plot_fit",
    "poisson",
    "rate_matrix",
    "read_log",
    "replay",
    "superpose",
    "sweep",
]

# Modules are loaded on first use, in this order, so solving a queue does not pay for reading logs.
_HOMES = (
    *("errors", "chains", "processes", "queues.queue", "queues.simulation", "queues.staffing", "sweeps"),
    *("fitting.moments", "fitting.coxian", "fitting.ph", "fitting.map", "fitting.diagnostics"),
    *("fitting.logs", "analysis"),
)

if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():
            found = getattr(import_module(f"qbdlib.{home}"), name, None)
            if found is not None:
                return globals().setdefault(name, found)
        if not name.startswith("__") and name.isidentifier() and find_spec(f"qbdlib.{name}"):
            return import_module(f"qbdlib.{name}")
        raise AttributeError(f"module 'qbdlib' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
