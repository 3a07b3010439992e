"""`qbdlib batch` and `sweep`: parameter grids, failed points, resuming and Dask, against known results."""

import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from distributed import LocalCluster
from small_notebooks import RECORD, write_notebook

import qbdlib as qbd
from qbdlib.cli import main
from qbdlib.compendium.home import find_notebook
from qbdlib.compendium.running.grid import read_grid

BODY = f"""{RECORD}
import os, time
while x == 4 and os.path.exists(label):
    time.sleep(0.1)
record(dict(inverse=1 / x, length=len(label)))"""
AS_A_CHAPTER = """from qbdlib.compendium.chapter import Chapter
chapter = Chapter("mine")
chapter.record(inverse=1 / x, length=len(label))
chapter.finish()"""
PARAMETERS = "x = 1\nlabel = ''"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_notebook("mine.ipynb", PARAMETERS, BODY)
    return ["batch", "mine.ipynb", "grid.yaml", "--out", "out"]


@pytest.mark.notebook
def test_a_failing_point_is_recorded_and_text_stays_text(command, tmp_path):
    write_notebook("mine.ipynb", PARAMETERS, AS_A_CHAPTER)
    label = '=1+"{x}"; ../up\n'
    (tmp_path / "grid.yaml").write_text(json.dumps({"x": [0, 2], "label": [label]}))
    assert main(command) == 1
    results = pd.read_csv("out/results.csv")
    assert results.status.tolist() == ["failed", "ok"]
    assert "ZeroDivisionError" in results.error[0]
    assert results.loc[1, ["label", "inverse", "length"]].tolist() == ["'" + label, 0.5, len(label)]
    record = json.loads((tmp_path / "out" / results.notebook[1]).with_suffix(".json").read_text())
    assert (record["format"], record["parameters"]) == (1, {"x": 2, "label": label})
    assert record["versions"]["qbdlib"] == qbd.__version__


@pytest.mark.notebook
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_resuming_keeps_finished_points_but_not_stale_ones(command, tmp_path, capsys, stop):
    (tmp_path / "grid.yaml").write_text("x: [2, 4]\nlabel: hold")
    (tmp_path / "hold").mkdir()
    program = "import sys; from qbdlib.cli import main; sys.exit(main(sys.argv[1:]))"
    program = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); " + program
    with open("errors.txt", "w") as errors:
        process = subprocess.Popen(
            [sys.executable, "-c", program, *command], stderr=errors, start_new_session=True
        )
    while process.poll() is None and not list(tmp_path.glob("out/points/*.json")):
        time.sleep(0.1)
    os.killpg(process.pid, stop)
    assert process.wait() == {signal.SIGKILL: -9, signal.SIGINT: 130}[stop]
    assert "Traceback" not in (tmp_path / "errors.txt").read_text()
    (tmp_path / "hold").rmdir()
    assert main(command) == 0
    assert "1 points run, 1 already done" in capsys.readouterr().out
    assert pd.read_csv("out/results.csv").inverse.tolist() == [0.5, 0.25]
    (tmp_path / "mine.ipynb").write_text((tmp_path / "mine.ipynb").read_text().replace("1 / x", "8 / x"))
    assert main(command) == 0
    assert pd.read_csv("out/results.csv").inverse.tolist() == [4, 2]


@pytest.mark.notebook
def test_a_changed_file_that_a_parameter_names_is_not_taken_as_done(command, tmp_path, capsys):
    (tmp_path / "grid.yaml").write_text("label: log.csv")
    for content, done in ("a", 0), ("a", 1), ("b", 0):
        (tmp_path / "log.csv").write_text(content)
        assert main(command) == 0
        assert f"{done} already done" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("grid.csv", "Runs for May\n\nBurst Rate,SERVERS,\n10.5,010,\n"),
        ("grid.csv", "sep=;\r\nburst_rate;servers\r\n10,5;10\r\n"),
        ("grid.tsv", "burst_rate\tservers\n1.05e1\t10.0\n"),
        ("grid.yaml", "burst_rate: 105e-1\nservers: [010]"),
    ],
)
def test_grids_are_read_from_csv_tsv_and_yaml_variants(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read_grid(tmp_path / name, find_notebook("00")) == [{"burst_rate": 10.5, "servers": 10}]


@pytest.mark.parametrize(
    ("row", "message"), [("1,000;2", "line 3: .*'1,000'"), ("1;2;3", "line 3 has 3 fields")]
)
def test_a_bad_row_of_a_grid_is_named(tmp_path, row, message):
    (tmp_path / "grid.csv").write_text(f"burst_rate;servers\n1;2\n{row}\n")
    with pytest.raises(qbd.QbdError, match=message):
        read_grid(tmp_path / "grid.csv", find_notebook("00"))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("y: [1]", "takes x, label"),
        ("x: [1, a]", "must be like 1"),
        ("x: [1:30]", "must be like 1"),
        ("x: 6, 7", "in brackets"),
        ("x: []", "no value"),
        ("x: [1", "cannot read"),
        ("x: 1\nx: 2", "twice"),
    ],
)
def test_a_bad_grid_is_rejected_before_anything_runs(command, tmp_path, capsys, grid, message):
    (tmp_path / "grid.yaml").write_text(grid)
    assert main(command) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_sweep_goes_on_after_a_failure():
    with pytest.warns(UserWarning, match="1 of 4"):
        frame = qbd.sweep(lambda a, b: {"ratio": 1 / (a + b)}, a=[0, 1], b=range(2))
    assert frame.ratio.tolist()[1:] == [1, 1, 0.5]
    assert frame.error[0].startswith("ZeroDivisionError")


@pytest.mark.notebook
def test_batch_and_sweep_run_on_a_dask_cluster(command, tmp_path):
    (tmp_path / "grid.csv").write_text("x;label\n2;a\n\n5;b\n", encoding="utf-16")
    command[2] = "grid.csv"
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        frame = qbd.sweep(lambda key: 2 * key, key=[1, 2], scheduler=cluster.scheduler_address)
    assert pd.read_csv("out/results.csv").inverse.tolist() == [0.5, 0.2]
    assert frame.result.tolist() == [2, 4]
