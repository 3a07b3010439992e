"""`qbdlib reproduce`, `init` and the ledger, against committed and published values; package imports."""

import csv
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pandas as pd
import pytest
import yaml
from locations import ROOT
from nbformat.v4 import new_code_cell, new_notebook

from qbdlib.cli import main
from qbdlib.compendium import ledger
from qbdlib.compendium.home import sources
from qbdlib.compendium.running.parameters import check_parameters
from qbdlib.compendium.running.runner import execute

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def require_executed(notebook):
    """nbval passes a notebook without outputs, so this check stands beside it."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert all(
        cell.outputs
        for cell in code
        if re.search(r"(chapter\.(table|figure|explore)|\bprint)\(", cell.source)
    )


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def copy(tmp_path, monkeypatch):
    assert main(["init", str(tmp_path)]) == 0
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_committed_notebooks_are_executed_and_stripped_ones_fail(path):
    notebook = nbformat.read(path, 4)
    require_executed(notebook)
    assert "stderr" not in {
        output.get("name") for cell in notebook.cells for output in cell.get("outputs", [])
    }
    tags = [tag for cell in notebook.cells for tag in cell.metadata.get("tags", [])]
    assert tags.count("parameters") == 1
    assert tags.count("solution") >= 3
    for cell in notebook.cells:
        cell.outputs = []
    with pytest.raises(AssertionError):
        require_executed(notebook)


@pytest.mark.notebook
def test_a_changed_output_number_and_a_moved_point_of_a_figure_fail_nbval(copy):
    path = copy / "notebooks/01_yen_model.ipynb"
    text = path.read_text().replace("4.8529", "4.8528")
    path.write_text(re.sub(r'(<path d=\\"M )([1-8])', r"\g<1>9", text, count=1))
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-q", "--tb=no", path]
    assert "2 failed" in subprocess.run(command, capture_output=True, text=True).stdout


@pytest.mark.notebook
def test_a_changed_published_value_fails(copy, capsys):
    path = copy / "data/published/yen.csv"
    path.write_text(path.read_text().replace("4.8529", "4.8532") + "Arrival rate,0.4,other,1.0\n")
    assert main(["reproduce", "01"]) == 1
    errors = capsys.readouterr().err
    assert "Arrival rate, row 0.4, column rate: printed 4.8532" in errors
    assert "column other: printed 1.0, computed nothing" in errors


@pytest.mark.notebook
def test_a_run_gives_the_committed_tables_and_custom_parameters_leave_them_unchanged(copy):
    assert main(["reproduce", "01"]) == 0
    for table in (copy / "data/results").iterdir():
        assert table.read_text() == (ROOT / "data/results" / table.name).read_text()
    before = snapshot(copy)
    assert main(["reproduce", "01", "-p", "p", "5e-1"]) == 0
    assert before.items() <= snapshot(copy).items()
    assert pd.read_csv("runs/data/results/yen_arrival_rate.csv").rate[0] == pytest.approx(10 / 3 + 10 / 3)
    assert not Path("runs/data/ledger.csv").exists()


@pytest.mark.notebook
def test_printed_text_is_stored_the_same_wherever_the_kernel_flushes():
    code = "print('a', end='', flush=True); print('b', flush=True); display(1); print('c')"
    outcome = execute("flush", nbformat.writes(new_notebook(cells=[new_code_cell(code)])), {})
    (cell,) = nbformat.reads(outcome.files["notebooks/flush.ipynb"].decode(), 4).cells
    assert [output.get("text") for output in cell.outputs] == ["ab\n", None, "c\n"]


@pytest.mark.notebook
def test_a_failing_notebook_is_named_and_changes_nothing(copy, capsys):
    first = "import pandas\nfrom qbdlib.compendium.chapter import Chapter\n"
    first += "Chapter('99_bad').table('T', pandas.DataFrame([1]), '')"
    nbformat.write(
        new_notebook(cells=[new_code_cell(first), new_code_cell("1 / 0")]), "notebooks/99_bad.ipynb"
    )
    shutil.copy(ROOT / "data/ledger.csv", "data")
    before = snapshot(copy)
    assert main(["reproduce", "99"]) == 1
    assert "99_bad failed in cell In [2]: ZeroDivisionError" in capsys.readouterr().err
    assert snapshot(copy) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reproduce 01 -p q 1", "unknown parameter 'q': 01_yen_model takes p, servers, mu"),
        ("reproduce 01 -p servers 2.5", "must be like 2"),
        ("reproduce 01 -p p high", "must be like 0.4"),
        ("reproduce 01 -p p nan", "must be like 0.4"),
        ("reproduce 01 -p p 0.5 --out .", "another folder"),
        ("reproduce 1 --out examples/grid.yaml/x", "is a file"),
        ("reproduce 3 -p q 1", "03_yen_departures takes"),
        ("reproduce nothing", "names no notebook"),
    ],
)
def test_invalid_arguments_get_a_one_line_error_before_anything_runs(copy, capsys, arguments, message):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_init_overwrites_nothing(copy):
    (copy / "notebooks/00_start_here.ipynb").write_text("mine")
    assert main(["init", "."]) == 2
    assert (copy / "notebooks/00_start_here.ipynb").read_text() == "mine"


def test_parameters_take_the_type_of_their_default(tmp_path):
    path = tmp_path / "n.ipynb"
    cell = new_code_cell("a = [0.5]\nb = True\nc = 1.0\nd = 'x'", metadata={"tags": ["parameters"]})
    nbformat.write(new_notebook(cells=[cell]), path)
    given = {"a": "[1e-8, 2]", "b": "false", "c": "1", "d": "3"}
    assert check_parameters([path], given) == {path: {"a": [1e-8, 2.0], "b": False, "d": "3"}}


@pytest.mark.parametrize(
    ("printed", "near", "far"),
    [
        ("0.1234", 0.12349, 0.12351),
        ("-2.20%", -0.02209, 0.022),
        ("7/54", 7 / 54, 0.1296),
        ("65,536", 65536, 65537),
        ("unstable", "unstable", 1.0),
    ],
)
def test_a_match_is_agreement_to_the_printed_precision(printed, near, far):
    assert ledger.agrees(printed, near)
    assert not ledger.agrees(printed, far)


def test_explanations_need_evidence():
    frame = pd.DataFrame({"c": [0.5]}, index=["r"])
    offered = {
        "rounding": ledger.Rounding(frame, "n"),
        "erratum": ledger.Reproduced("f", frame),
        "simulated": ledger.Simulated(frame - 0.01, frame + 0.01),
    }
    for verdict, explanation in offered.items():
        assert ledger.judge("0.500", 0.9, "r", "c", [explanation])[0] == verdict
        assert ledger.judge("0.600", 0.9, "r", "c", [explanation])[0] == "unexplained"
    for meant, verdict in ("0.500", "erratum"), ("0.700", "unexplained"):
        misprint = ledger.Misprint("f", "r", "c", "0.050", meant, frame)
        assert ledger.judge("0.050", 0.5, "r", "c", [misprint])[0] == verdict


def test_the_ledger_accounts_for_every_published_value():
    with (ROOT / "data/ledger.csv").open() as file:
        entries = [ledger.Entry(**row) for row in csv.DictReader(file)]
    printed = [
        (source, item, *cell, text)
        for source in sources()
        for item, cells in ledger.published(source).items()
        for cell, text in cells.items()
    ]
    assert sorted(entry[:5] for entry in entries) == sorted(printed)
    assert "unexplained" not in {entry.verdict for entry in entries}
    findings = {entry.note.split(":")[0] for entry in entries if entry.verdict == "erratum"}
    assert findings <= set(re.findall(r"^### (\S+)$", (ROOT / "docs/errata.md").read_text(), re.M))
    for source, row in ledger.counts(entries).iterrows():
        assert re.search(
            rf"`{source}`.*\| {' . '.join(map(str, row.iloc[:4]))} \|", (ROOT / "README.md").read_text()
        )


def test_conda_environment_follows_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [
        "python" + project["requires-python"],
        *project["dependencies"],
        *project["optional-dependencies"]["lab"],
    ]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert [name.replace("_", "-") for name in listed[:-2]] == wanted


def test_importing_every_public_name_loads_nothing_heavy():
    heavy = {"pandas", "matplotlib", "scipy.stats", "papermill"}
    code = f"from qbdlib import *; import sys; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_submodules_are_attributes_and_misspelt_names_are_not():
    code = "import qbdlib; print(qbdlib.processes.PH is qbdlib.PH, hasattr(qbdlib, 'Qeueu'))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True False\n"
