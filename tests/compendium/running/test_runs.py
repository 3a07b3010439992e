"""The results, records and warnings that `batch` and `reproduce` write, and the files that they preserve."""

import json
import shutil
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from small_notebooks import RECORD, write_notebook

from qbdlib.cli import main
from qbdlib.compendium.running import batch, reproduce, results
from qbdlib.compendium.running.runner import Outcome, execute

CHAPTER = "import pandas as pd\nfrom qbdlib.compendium.chapter import Chapter"
WARN = "import warnings, qbdlib\nif x == 2: warnings.warn('poor', qbdlib.AccuracyWarning)"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_batch(grid, *options, notebook="n.ipynb"):
    Path("grid.yaml").write_text(grid)
    return main(["batch", notebook, "grid.yaml", "--out", "out", *options])


def table():
    return pd.read_csv("out/results.csv")


def record_of(row):
    return json.loads(Path("out", table().notebook[row]).with_suffix(".json").read_text())


def snapshot():
    parts = "notebooks", "data", "figures"
    return {path: path.read_bytes() for part in parts for path in Path(part).rglob("*") if path.is_file()}


@pytest.fixture
def instant(monkeypatch):
    """Points that need no kernel, each of which records its x."""

    def execute_each(runs, *_):
        for number, (path, values) in enumerate(runs):
            if values["x"] < 0:
                raise KeyboardInterrupt
            files = {f"notebooks/{path.stem}.ipynb": b"{}"}
            yield number, Outcome(files, [], {"y": values["x"]}, {}, None, [], {})

    write_notebook("n.ipynb", "x = 1")
    monkeypatch.setattr(batch, "execute_each", execute_each)


@pytest.mark.notebook
def test_rerunning_an_executed_notebook_restores_its_defaults(capsys):
    write_notebook("n.ipynb", "x = 6\nz = 1", f"{RECORD}\nrecord(dict(y=x / z))")
    assert run_batch("x: 8\nz: 0") == 1
    shutil.copy(Path("out", table().notebook[0]), "failed.ipynb")
    assert run_batch("x: [6, 8]", notebook="failed.ipynb") == 0
    assert "an earlier run's z = 0 gives way to the default" in capsys.readouterr().err
    assert table().y.tolist() == [6, 8]
    assert record_of(0)["parameters"] == {"x": 6, "z": 1}
    cells = nbformat.read(Path("out", table().notebook[0]), 4).cells
    assert [cell.metadata.get("tags") for cell in cells] == [["parameters"], ["injected-parameters"], None]


@pytest.mark.notebook
def test_the_record_has_the_values_that_computed_parameters_took():
    cell = "%xmode Plain\nimport math\nx: int = 1\nroot = math.sqrt(x)\nshape = (1, 2)\nlog = None"
    write_notebook("n.ipynb", cell, f"{RECORD}\nrecord(dict(y=root, is_tuple=shape == (3, 4)))")
    assert run_batch("x: [9, -1]\nshape: [[3, 4]]") == 1
    assert record_of(1)["parameters"]["root"] == "math.sqrt(x)"
    assert record_of(0)["parameters"] == {"x": 9, "root": 3, "shape": [3, 4], "log": None}
    assert record_of(0)["results"] == {"y": 3, "is_tuple": True}


@pytest.mark.notebook
def test_a_warning_reaches_the_table_the_record_and_the_terminal_also_on_resuming(capsys):
    write_notebook("n.ipynb", "x = 1", WARN)
    for done in 0, 2:
        assert run_batch("x: [1, 2]") == 0
        printed = capsys.readouterr()
        assert f"{done} already done" in printed.out
        assert 'at {"x": 2}: AccuracyWarning: poor' in printed.err
        assert table().warning.fillna("").tolist() == ["", "AccuracyWarning: poor"]
        assert record_of(1)["warnings"] == ["AccuracyWarning: poor"]
    assert main(["reproduce", "n.ipynb", "-p", "x", "2"]) == 0
    assert "n warned: AccuracyWarning: poor" in capsys.readouterr().err


def test_names_that_clash_with_reserved_columns_are_prefixed():
    recorded = {"error": 1, "result_error": 2, "x": 3, "warning": 4}
    record = {"status": "ok", "results": recorded, "warnings": ["=w"]}
    header, row = results.as_csv([{"x": 5, "status": "a"}], [record], ["n"]).decode().splitlines()
    assert dict(zip(header.split(","), row.split(","), strict=True)) == {
        "x": "5",
        "parameter_status": "a",
        "result_result_error": "1",
        "result_error": "2",
        "result_x": "3",
        "warning": "4",
        "status": "ok",
        "error": "",
        "notebook": "n",
        "run_warning": "'=w",
    }


@pytest.mark.notebook
def test_results_and_ledger_entries_are_recorded_without_calling_finish():
    code = f"""{CHAPTER}
chapter = Chapter("01_yen_model")
for rate in 1.0, 4.8529:
    chapter.table("Arrival rate", pd.DataFrame({{"rate": [rate]}}, index=[0.4]), "")
chapter.record(a=1, b=2)
Chapter("other").record(b=3)"""
    outcome = execute("n", write_notebook("n.ipynb", "", code).read_text(), {})
    assert outcome.results == {"a": 1, "b": 3}
    assert [entry[4:7] for entry in outcome.entries] == [["4.8529", "4.8529", "match"]]


def test_a_table_that_another_grid_would_replace_is_kept(instant, capsys):
    for grid in "x: [1]", "x: [1]", "x: [2, 1]":
        assert run_batch(grid) == 0
    assert not Path("out/results.1.csv").exists()
    assert run_batch("x: [3]") == 0
    assert "kept as out/results.1.csv" in capsys.readouterr().err
    assert pd.read_csv("out/results.1.csv").y.tolist() == [2, 1]
    table().assign(note="mine").to_csv("out/results.csv", index=False)
    assert run_batch("x: [3]") == 0
    assert pd.read_csv("out/results.2.csv").note.tolist() == ["mine"]


@pytest.mark.parametrize(("seconds", "writes"), [(0, 12), (float("inf"), 2)], ids=["slow", "quick"])
def test_the_table_is_made_a_fixed_number_of_times(instant, monkeypatch, seconds, writes):
    made = []
    monkeypatch.setattr(batch, "_MIN_REWRITE_SECONDS", seconds)
    monkeypatch.setattr(batch, "as_csv", lambda *parts: made.append(1) or results.as_csv(*parts))
    assert run_batch(f"x: {list(range(100))}") == 0
    assert len(made) == writes
    assert table().y.tolist() == list(range(100))


def test_the_table_is_current_after_a_stop(instant):
    assert run_batch("x: [1, 2, -1]") == 130
    assert table().status.tolist() == ["ok", "ok", "pending"]


@pytest.mark.notebook
def test_cwd_is_where_files_are_read_and_hashed(capsys):
    cell = "from pathlib import Path\nnames = ['a']\nfixed = Path('b')"
    write_notebook("work/n.ipynb", cell, f"{RECORD}\nrecord(dict(y=int(open(names[0]).read())))")
    for name, content, done in ("a", 1, 0), ("a", 1, 1), ("a", 2, 0), ("b", 2, 0):
        Path("work", name).write_text(str(content))
        assert run_batch("names: [[a]]", "--cwd", "work", notebook="work/n.ipynb") == 0
        assert f"{done} already done" in capsys.readouterr().out
        assert table().y[0] == content
    assert main(["reproduce", "work/n.ipynb", "--cwd", "work"]) == 0
    assert main(["reproduce", "work/n.ipynb"]) == 1


@pytest.mark.parametrize("command", ["batch n g --out out", "reproduce", "handouts"])
@pytest.mark.parametrize("option", ["--timeout 0", "--timeout nan", "--timeout soon", "--cwd nowhere"])
def test_a_bad_timeout_or_folder_gets_a_one_line_error(capsys, command, option):
    with pytest.raises(SystemExit, match="2"):
        main(f"{command} {option}".split())
    (line,) = capsys.readouterr().err.splitlines()
    assert repr(option.split()[1]) in line


@pytest.mark.notebook
def test_a_notebook_from_elsewhere_never_replaces_the_compendiums_own(capsys):
    assert main(["init", "."]) == 0
    write_notebook("mine/00_start_here.ipynb", "x = 1")
    Path("link").symlink_to(".")
    Path("partly").mkdir()
    Path("partly/notebooks").symlink_to("../notebooks")
    before = snapshot()
    for out in ".", "link", "partly", "nowhere/..":
        assert main(["reproduce", "mine/00_start_here.ipynb", "--out", out]) == 2
        assert "another folder" in capsys.readouterr().err
    assert main(["reproduce", "00", "mine/00_start_here.ipynb"]) == 2
    assert "the same name" in capsys.readouterr().err
    assert main(["reproduce", "mine/00_start_here.ipynb"]) == 0
    assert main(["reproduce", "runs/notebooks/00_start_here.ipynb"]) == 0
    assert [path.name for path in Path("runs/notebooks").iterdir()] == ["00_start_here.ipynb"]
    assert snapshot() == before


@pytest.mark.notebook
def test_what_two_notebooks_write_under_one_name_is_kept(capsys):
    code = "import os, pathlib\nout = pathlib.Path(os.environ['QBDLIB_OUT'])\n"
    code += "out.mkdir()\n(out / 't.csv').write_text(x)"
    for name in "ab":
        write_notebook(f"{name}.ipynb", f"x = {name!r}", code)
    write_notebook("runs/notebooks/a.ipynb", "earlier = 1")
    assert main(["reproduce", "a.ipynb", "b.ipynb"]) == 0
    assert {path.read_text() for path in Path("runs").glob("t*.csv")} == {"a", "b"}
    assert "earlier" in Path("runs/notebooks/a.1.ipynb").read_text()
    assert capsys.readouterr().err.count("is kept as") == 2


def test_a_stopped_run_enters_what_it_wrote_in_the_ledger_and_a_second_adds_no_rows(monkeypatch):
    entry = ["yen", "Table", "r", "c", "1", "1", "match", "", "01_yen_model"]

    def execute_each(runs, **_):
        yield 0, Outcome({}, [entry], {}, {}, None, [], {})
        raise KeyboardInterrupt

    monkeypatch.setattr(reproduce, "execute_each", execute_each)
    write_notebook("copy.ipynb", "")
    for _ in range(2):
        assert main(["reproduce", "copy.ipynb"]) == 130
        assert Path("runs/data/ledger.csv").read_text().splitlines()[1:] == [",".join(entry)]
