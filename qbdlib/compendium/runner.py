"""Running one notebook through papermill."""

import json
import math
import re
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from papermill.exceptions import PapermillExecutionError

from qbdlib._parallel import versions
from qbdlib.compendium.home import CompendiumError, home

_format: Any = nbformat


def _join_streams(outputs: list[Any]) -> None:
    """Join adjacent pieces of printed text, which the kernel splits wherever its timer flushes.

    nbclient's `coalesce_streams` would also move text across a table or figure between the pieces.
    """
    for i in range(len(outputs) - 1, 0, -1):
        if outputs[i].output_type == "stream" and outputs[i - 1].get("name") == outputs[i].name:
            outputs[i - 1].text += outputs.pop(i).text


def parse_notebook(content: str) -> Any:
    notebook = _format.reads(content, 4)
    for cell in notebook.cells:
        _join_streams(cell.get("outputs", []))
    return notebook


def read_notebook(path: Path) -> Any:
    try:
        return parse_notebook(path.read_text(encoding="utf-8"))
    except (ValueError, AttributeError, _format.ValidationError):
        raise CompendiumError(f"{path} is not a notebook") from None


def _own_kernel(environment: dict[str, str]) -> type:
    """A manager that starts this very interpreter, whatever kernels are registered on the machine."""
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]

    class Specs(KernelSpecManager):
        def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
            return KernelSpec(argv=command, env=environment)

    class Manager(AsyncKernelManager):
        def __init__(self, **options: Any) -> None:
            super().__init__(**options | {"kernel_spec_manager": Specs()})

    return Manager


class Outcome(NamedTuple):
    """`files` are by path relative to an output folder; after an `error` they are incomplete."""

    files: dict[str, bytes]
    entries: list[list[str]]
    results: dict[str, float]
    versions: dict[str, str]
    error: str | None


def as_outcome(name: str, result: Outcome | BaseException) -> Outcome:
    """What `execute` returned, or the failure of the kernel or process that it ran in."""
    if isinstance(result, BaseException):
        return Outcome({}, [], {}, {}, f"{name} failed: {' '.join(str(result).split())}")
    return result


def execute(
    name: str, content: str, parameters: dict[str, Any], timeout: float | None = None, cwd: Path | None = None
) -> Outcome:
    """Run a notebook given as text, and return all that it made, so that no disk need be shared."""
    notebook, problem = parse_notebook(content), None
    metadata = {key: notebook.metadata[key] for key in ["kernelspec"] if key in notebook.metadata}
    with tempfile.TemporaryDirectory() as scratch:
        source, executed, out = (Path(scratch, part) for part in ("source.ipynb", "executed.ipynb", "out"))
        source.write_text(content, encoding="utf-8")
        try:
            papermill.execute_notebook(
                source,
                executed,
                parameters,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                cwd=cwd and str(cwd),
                execution_timeout=timeout and math.ceil(timeout),
                request_save_on_cell_execute=False,
                kernel_manager_class=_own_kernel({"QBDLIB_OUT": str(out), "QBDLIB_HOME": str(home())}),
                extra_arguments=["--log-level=CRITICAL", "--HistoryManager.hist_file=:memory:"],
            )
        except PapermillExecutionError as error:
            cause = re.sub(r"\s+", " ", f"{error.ename}: {error.evalue}")
            problem = f"{name} failed in cell In [{error.exec_count}]: {cause}"
        written = sorted(path for path in out.rglob("*") if path.is_file())
        files = {path.relative_to(out).as_posix(): path.read_bytes() for path in written}
        files[f"notebooks/{name}.ipynb"] = _steady(read_notebook(executed), metadata)
    report = json.loads(files.pop("report.json", b'{"entries": [], "results": {}}'))
    return Outcome(files, report["entries"], report["results"], versions(), problem)


def _steady(notebook: Any, metadata: dict[str, Any]) -> bytes:
    """Without the times, paths, versions and random names that change from run to run."""
    notebook.metadata = _format.from_dict(metadata | {"language_info": {"name": "python"}})
    for cell in notebook.cells:
        tags = cell.metadata.get("tags")
        cell.metadata = _format.from_dict({"tags": tags} if tags else {})
        if "injected-parameters" in (tags or []):
            cell.id = "injected-parameters"
        for output in cell.get("outputs", []):
            output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
    return f"{_format.writes(notebook)}\n".encode()
