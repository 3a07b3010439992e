"""Matrix-analytic queueing theory: exact solvers and a compendium of five published sources."""

from qbdlib._version import __version__
from qbdlib.chains import QBD, g_matrix, rate_matrix
from qbdlib.errors import (
    AccuracyWarning,
    ConvergenceError,
    InvalidModelError,
    ModelTooLargeError,
    QbdError,
    UnstableQueueError,
)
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
