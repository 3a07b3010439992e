"""A notebook's parameter gets its annotated type, or is rejected before the run."""

import json
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_notebook

import qbdlib as qbd
from qbdlib.cli import main
from qbdlib.compendium.running.cells import prepared
from qbdlib.compendium.running.parameters import check_parameters

IMPORTS = """
import datetime as dt, enum, pathlib, time as clock, numpy as np, pandas as pd
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import *
Mode = enum.Enum("Mode", "FAST SLOW")
Rate = float
"""


def notebook_with(folder, cell, *later):
    parameters = new_code_cell(cell, metadata={"tags": ["parameters"]})
    notebook = new_notebook(cells=[new_code_cell(IMPORTS), parameters, *map(new_code_cell, later)])
    nbformat.write(notebook, folder / "own.ipynb")
    return folder / "own.ipynb"


def value_after(path, text):
    variables = {}
    for cell in prepared(nbformat.read(path, 4), check_parameters([path], {"x": text})[path]).cells:
        exec(cell.source, variables)
    return variables["x"]


@pytest.mark.parametrize(
    ("cell", "text", "expected"),
    [
        ("x: dt.date = dt.date(2024, 1, 2)", "2025-03-04", date(2025, 3, 4)),
        ("x = date(2024, 1, 2)", "2025-03-04", date(2025, 3, 4)),
        ("x: date | None = None", "2025-03-04", date(2025, 3, 4)),
        ("x: Optional[date] = date.today()", "None", None),
        ("x: dt.datetime = dt.datetime.now()", "2025-03-04T09:30", datetime(2025, 3, 4, 9, 30)),
        ("x: dt.time = dt.time(8)", "09:30", time(9, 30)),
        ("x: timedelta = timedelta(1)", "90min", timedelta(minutes=90)),
        ("x: timedelta = timedelta(1)", "1:30:00", timedelta(minutes=90)),
        ("x: pd.Timestamp = pd.Timestamp(0)", "2025-03-04", pd.Timestamp("2025-03-04")),
        ("x: pd.Timedelta = pd.Timedelta(0)", "2h", pd.Timedelta(hours=2)),
        ("x: pathlib.Path = pathlib.Path('a')", "it's\"); 1/0 #.csv", Path("it's\"); 1/0 #.csv")),
        ("x: Decimal = Decimal(1)", "0.1", Decimal("0.1")),
        ("x: Fraction = Fraction(1)", "1/3", Fraction(1, 3)),
        ("x: complex = 1j", "1+2j", 1 + 2j),
        ("x: list[date] = []", "[2025-03-04, 2025-03-05]", [date(2025, 3, 4), date(2025, 3, 5)]),
        ("x: dict[str, date] = {}", "{a: 2025-03-04}", {"a": date(2025, 3, 4)}),
        ("x: tuple[date, int] = (date.min, 1)", "[2025-03-04, 2]", (date(2025, 3, 4), 2)),
        ("x: list[float] = []", "[1, 2]", [1.0, 2.0]),
        ("x: list[int | None] = []", "[1, null]", [1, None]),
        ("x: Literal['fcfs', 'lcfs'] = 'fcfs'", "lcfs", "lcfs"),
        ("x: Literal[1, 2, 'all'] = 1", "2", 2),
        ("x: Literal['auto'] | int = 'auto'", "7", 7),
        ("x: Annotated[Literal['1', '2'], 'a digit'] = '1'", "2", "2"),
        ("x: Rate = 2 * np.pi", "2", 2),
        ("x: Any = clock.time()", "2", 2),
        ("x = clock.time()", "2.5", 2.5),
    ],
)
def test_a_value_gets_its_type(tmp_path, cell, text, expected):
    assert repr(value_after(notebook_with(tmp_path, cell), text)) == repr(expected)


def test_an_ndarray_annotation_gives_an_array(tmp_path):
    found = value_after(notebook_with(tmp_path, "x: np.ndarray = np.ones(2)"), "[[1, 2.5]]")
    assert (2 * found).tolist() == [[2, 5]]
    assert isinstance(found, np.ndarray)


@pytest.mark.parametrize(
    ("cell", "text", "words"),
    [
        ("x: date = date.min", "04.03.2025", "must be a date, such as 2025-03-04"),
        ("x: date = date.min", "2025-02-30", "must be a date"),
        ("x: timedelta = timedelta(1)", "90", "must be a timedelta"),
        ("x: Fraction = Fraction(1)", "1/0", "must be a Fraction"),
        ("x: Literal['fcfs', 'lcfs'] = 'fcfs'", "random", "must be one of 'fcfs', 'lcfs'"),
        ("x: Literal[1, 2] = 1", "3", "must be one of 1, 2"),
        ("x: Literal[0, 1] = 1", "true", "must be one of 0, 1"),
        ("x: list[Literal['a', 'b']] = ['a']", "[a, c]", "one of 'a', 'b'"),
        ("x: list[int] = []", "[a]", r"must be like \[1\]"),
        ("x: np.ndarray = np.ones(2)", "[[1], [1, 2]]", "array"),
        ("x: Mode = Mode.FAST", "SLOW", "a Mode cannot be given as text"),
    ],
)
def test_a_value_of_the_wrong_type_is_rejected(tmp_path, cell, text, words):
    with pytest.raises(qbd.QbdError, match=words):
        check_parameters([notebook_with(tmp_path, cell)], {"x": text})


@pytest.mark.notebook
def test_a_batch_over_dates_records_them_as_they_were_written(tmp_path):
    path = notebook_with(tmp_path, "day: dt.date = dt.date(2024, 1, 2)", "print(day.year)")
    (tmp_path / "grid.yaml").write_text("day: [2025-03-04]\n")
    assert main(["batch", str(path), str(tmp_path / "grid.yaml"), "--out", str(tmp_path / "out")]) == 0
    (record,) = (tmp_path / "out" / "points").glob("*.json")
    assert json.loads(record.read_text())["parameters"] == {"day": "2025-03-04"}
    assert nbformat.read(record.with_suffix(".ipynb"), 4).cells[-1].outputs[0].text == "2025\n"
    assert pd.read_csv(tmp_path / "out" / "results.csv")["day"].tolist() == ["2025-03-04"]
