"""Files from earlier releases are still read and reproduced. Never edit or regenerate stored/."""

import json
import shutil

import locations
import pandas as pd
import pytest

from qbdlib.cli import main
from qbdlib.compendium.running.grid import read_grid

STORED = locations.STORED / "format-1"
OF_1_2_0 = STORED.parent / "release-1.2.0"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["grid.yaml", "grid.csv"])
def test_stored_parameter_grids_are_still_read(name):
    points = read_grid(STORED / name, STORED / "single.ipynb")
    assert points == [{"rate": 0.5, "label": "=a"}, {"rate": 0.75, "label": "=a"}]


@pytest.mark.notebook
def test_a_batch_run_again_keeps_the_old_points_and_gives_the_same_table(folder):
    assert main(["batch", "single.ipynb", "grid.yaml", "--out", "batch"]) == 0
    for old in (STORED / "batch/points").iterdir():
        assert (folder / "batch/points" / old.name).read_bytes() == old.read_bytes()
    old, new = (pd.read_csv(root / "batch/results.csv").drop(columns="notebook") for root in (STORED, folder))
    pd.testing.assert_frame_equal(new, old)


@pytest.mark.notebook
def test_a_ledger_keeps_its_rows_when_another_chapter_is_added(folder):
    (folder / "data").mkdir()
    shutil.copy("ledger.csv", "data")
    assert main(["reproduce", "01", "--out", "."]) == 0
    old, new = ((folder / name).read_text().splitlines() for name in ("ledger.csv", "data/ledger.csv"))
    assert set(old) < set(new)


def test_a_plan_has_every_field_of_the_stored_one_with_the_same_values(tmp_path, capsys):
    target = ["--period", "7200", "--wait", "20", "--service-level", "0.8"]
    patience = ["--waited", "wait", "--abandoned", "outcome=gave up"]
    outputs = ["--json", "--out", str(tmp_path / "plan.csv")]
    assert main(["plan", str(OF_1_2_0 / "calls.csv"), *target, *patience, *outputs]) == 0
    old, new = json.loads((OF_1_2_0 / "plan.json").read_text()), json.loads(capsys.readouterr().out)
    for old_period, new_period in zip(old.pop("periods"), new["periods"], strict=True):
        assert {name: new_period[name] for name in old_period} == pytest.approx(old_period)
    for name in "notes", "warnings":  # their wording is free
        assert len(new[name]) >= len(old.pop(name))
    for name, value in old.items():
        assert new[name] == pytest.approx(value)
    old_table, new_table = (pd.read_csv(folder / "plan.csv") for folder in (OF_1_2_0, tmp_path))
    pd.testing.assert_frame_equal(new_table[old_table.columns], old_table)
