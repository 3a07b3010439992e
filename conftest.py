"""Settings for the tests, the examples in docstrings and the notebooks alike."""

import gc
import os
from collections import Counter
from importlib import import_module

import pytest

# Small matrices on several BLAS threads only slow the parallel test run down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# On a slow machine, a progress bar would be an output that the stored notebooks do not have.
os.environ["QBDLIB_PROGRESS"] = "0"

# By default the collector runs after every 700 new objects, which slows imports and state enumeration down.
gc.set_threshold(50_000)
# Before any test imports nbformat in the slow way.
import_module("qbdlib.compendium.notebook_format")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start the files with the most notebook tests first, so that short files fill the end of the run."""
    slow = Counter(item.path for item in items if item.get_closest_marker("notebook"))
    slow.update({item.path for item in items if item.path.suffix == ".ipynb"})
    items.sort(key=lambda item: -slow[item.path])


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests live to the end, so the collector need not visit them
