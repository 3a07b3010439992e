"""Small notebooks for the tests of running them."""

from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_notebook

# What `Chapter.record` calls, without the seconds that importing pandas and Matplotlib takes.
RECORD = "from qbdlib.compendium.journal import add_results as record"


def write_notebook(path, parameters, *sources):
    cells = [new_code_cell(parameters, metadata={"tags": ["parameters"]}), *map(new_code_cell, sources)]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=cells), path)
    return Path(path)
