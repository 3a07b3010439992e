"""Matrix-analytic queueing theory: exact solvers and a compendium of five published sources."""

from qbdlib._version import __version__
from qbdlib.errors import (
    AccuracyWarning,
    ConvergenceError,
    InvalidModelError,
    ModelTooLargeError,
    QbdError,
    UnstableQueueError,
)
