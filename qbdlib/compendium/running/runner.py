"""Running notebooks through papermill, and collecting their files, results and Python warnings."""

import logging
import os
import re
import tempfile
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from qbdlib._parallel import run_each, versions
from qbdlib._parallel.local import SCRATCH
from qbdlib.compendium import journal
from qbdlib.compendium.home import CompendiumError, home
from qbdlib.compendium.notebook_format import nbformat
from qbdlib.compendium.running.cells import allow_expected_error, prepared
from qbdlib.compendium.running.kernel import Kernel

# Python prints "FILE:LINE: Category: message". A category need not end in "Warning", but then FILE must
# look like Python's, so that a logged "12:30:45: INFO: ..." is not taken for a warning.
_HEADING = re.compile(r"^.*?(?::\d+: (?=\w*Warning: )|(?:\.py|>):\d+: (?=[A-Z]\w*: ))", re.MULTILINE)
# Under the message stands the line that raised it, indented by two spaces.
_SOURCE_LINE = re.compile(r"^  \S.*$", re.MULTILINE)
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def warnings_of(cell: Any) -> list[str]:
    """The distinct warnings in the cell's stderr, in order, each as one line "Category: message"."""
    streams = [output for output in cell.get("outputs", []) if output.get("name") == "stderr"]
    printed = _COLOUR.sub("", "".join("".join(stream["text"]) for stream in streams))
    found = [_message(text) for text in _HEADING.split(printed)[1:]]
    return list(dict.fromkeys(found))


def _message(text: str) -> str:
    """The warning at the start of `text`: everything before its source line, or one line if it has none."""
    source_line = _SOURCE_LINE.search(text)
    message = text[: source_line.start()] if source_line else text.partition("\n")[0]
    return " ".join(message.split())


# `execute` keeps a notebook to its timeout. Its worker is killed only if it overruns by this much more, which
# leaves time to start a kernel, for which papermill allows a minute, and to store the outputs.
_GRACE_SECONDS = 90
_CELL_METADATA = ("jupyter", "tags")  # the first says whether a cell is folded

# A dead kernel is reported in the outcome, so papermill's line about it need not reach the terminal.
logging.getLogger("papermill").addHandler(logging.NullHandler())


def _join_streams(outputs: list[Any]) -> None:
    """Join adjacent pieces of printed text, which the kernel splits wherever its timer flushes.

    nbclient's `coalesce_streams` would also move text across a table or figure between the pieces.
    """
    for i in range(len(outputs) - 1, 0, -1):
        if outputs[i].output_type == "stream" and outputs[i - 1].get("name") == outputs[i].name:
            outputs[i - 1].text += outputs.pop(i).text


def parse_notebook(content: str) -> Any:
    notebook = nbformat.reads(content, 4)
    for cell in notebook.cells:
        _join_streams(cell.get("outputs", []))
    return notebook


def read_notebook(path: Path) -> Any:
    try:
        return parse_notebook(path.read_text(encoding="utf-8"))
    except (ValueError, AttributeError, RecursionError, nbformat.ValidationError):
        raise CompendiumError(f"{path} is not a notebook") from None


class Outcome(NamedTuple):
    """The result of one run of a notebook.

    `files` are keyed by their path relative to an output folder, and are incomplete after an `error`.
    `computed` has the values, in this run, of the parameters whose defaults are computed by code.
    """

    files: dict[str, bytes]
    entries: list[list[str]]
    results: dict[str, float]
    versions: dict[str, str]
    error: str | None
    warnings: list[str]
    computed: dict[str, Any]


def execute_each(
    runs: Sequence[tuple[Path, dict[str, Any]]],
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    cwd: Path | None = None,
) -> Generator[tuple[int, Outcome], None, None]:
    """The number and the outcome of each run of a notebook with its parameters, as they finish."""
    contents = {path: path.read_text(encoding="utf-8") for path in {path for path, _ in runs}}
    calls = [{"name": path.stem, "content": contents[path], "parameters": values} for path, values in runs]
    function = partial(execute, timeout=timeout, cwd=cwd and cwd.resolve())
    worker_timeout = timeout and timeout + _GRACE_SECONDS
    with closing(run_each(function, calls, workers, scheduler, worker_timeout)) as replies:
        for number, reply in replies:
            if reply.error:
                error = f"{calls[number]['name']} failed: {_one_line(reply.error)}"
                yield number, Outcome({}, [], {}, {}, error, [], {})
            else:
                yield number, reply.value


def _one_line(text: str) -> str:
    return " ".join(text.split())


def execute(
    name: str, content: str, parameters: dict[str, Any], timeout: float | None = None, cwd: Path | None = None
) -> Outcome:
    """Run a notebook given as text, and return all of its files, so that workers need no shared disk."""
    notebook = prepared(parse_notebook(content), parameters)
    metadata = {key: notebook.metadata[key] for key in ["kernelspec"] if key in notebook.metadata}
    with tempfile.TemporaryDirectory(dir=os.environ.get(SCRATCH)) as scratch:
        out = Path(scratch, "out")
        # Nobody watches this kernel, and its progress bars would be stored among the outputs.
        environment = {"QBDLIB_OUT": str(out), "QBDLIB_HOME": str(home().resolve()), "QBDLIB_PROGRESS": "0"}
        kernel = Kernel(environment, Path(scratch), timeout)
        with closing(kernel):
            cause = _run(notebook, kernel, cwd)
        written = sorted(path for path in out.rglob("*") if path.is_file())
        files = {path.relative_to(out).as_posix(): path.read_bytes() for path in written}
    if kernel.timed_out:
        cause = f"timed out after {timeout:g} s"
    error = cause and f"{name} failed in cell In [{kernel.cell_number}]: {cause}"
    entries, results = journal.read(files.pop(journal.FILE, b""))
    executed = parse_notebook(nbformat.writes(kernel.notebook))
    files[f"notebooks/{name}.ipynb"] = _reproducible_bytes(executed, metadata)
    warned = dict.fromkeys(warning for cell in executed.cells for warning in warnings_of(cell))
    return Outcome(files, entries, results, versions(), error, list(warned), kernel.computed)


def _run(notebook: Any, kernel: Kernel, cwd: Path | None) -> str | None:
    """Execute the notebook, and return the cause of its failure, or None if it succeeded."""
    import papermill  # slow to import, and of no use to a process that only hands notebooks to workers
    from nbclient.exceptions import DeadKernelError
    from papermill.exceptions import PapermillExecutionError

    try:
        papermill.execute_notebook(
            notebook,
            None,
            progress_bar=False,
            request_save_on_cell_execute=False,
            cwd=cwd,
            **kernel.options(),
        )
    except PapermillExecutionError as error:
        if allow_expected_error(kernel.notebook, error.cell_index):  # papermill names the last error
            return None
        kernel.cell_number = error.exec_count or kernel.cell_number
        return _one_line(f"{error.ename}: {error.evalue}")
    except DeadKernelError:
        return "the kernel died"
    except Exception:
        if not kernel.timed_out:  # nbclient has several ways to find that its kernel was killed
            raise
    return None


def _reproducible_bytes(notebook: Any, metadata: dict[str, Any]) -> bytes:
    """The notebook serialized without the times, paths, versions and random names that vary between runs."""
    notebook.metadata = nbformat.from_dict(metadata | {"language_info": {"name": "python"}})
    for cell in notebook.cells:
        kept = {key: cell.metadata[key] for key in _CELL_METADATA if cell.metadata.get(key)}
        cell.metadata = nbformat.from_dict(kept)
        for output in cell.get("outputs", []):
            output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
    return f"{nbformat.writes(notebook)}\n".encode()
