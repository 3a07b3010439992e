"""Settings for the tests, the examples in docstrings and the notebooks alike."""

import os

# Small matrices on several BLAS threads only slow the parallel test run down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# On a slow machine, a progress bar would be an output that the stored notebooks do not have.
os.environ["QBDLIB_PROGRESS"] = "0"
