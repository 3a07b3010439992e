"""Matrix-analytic queueing theory: exact solvers and a compendium of five published sources."""

from qbdlib._version import __version__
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
