"""Extraction of warnings from a cell's output, against text formatted by the `warnings` module."""

import warnings

import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_output

from qbdlib import AccuracyWarning
from qbdlib.compendium.running.runner import warnings_of


class Odd(UserWarning):
    pass


def printed(message, category=UserWarning, file="/tmp/ipykernel_1/2.py", line="solve()"):
    return warnings.formatwarning(message, category, file, 3, line)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (printed("poor: 1e-3", AccuracyWarning), ["AccuracyWarning: poor: 1e-3"]),
        (printed("two\nlines") + "other text\n", ["UserWarning: two lines"]),
        (printed("a") + printed("b", Odd) + printed("a"), ["UserWarning: a", "Odd: b"]),
        (printed("a", file="<string>", line="") + "other text\n", ["UserWarning: a"]),
        (" 50%|#  |\r" + printed("a", file=r"C:\my files\x.py"), ["UserWarning: a"]),
        ("12:30:45: INFO: started\n", []),
    ],
)
def test_warnings_lose_their_path_and_source_line(text, expected):
    assert warnings_of(new_code_cell(outputs=[new_output("stream", name="stderr", text=text)])) == expected


def test_only_stderr_holds_warnings():
    assert warnings_of(new_code_cell(outputs=[new_output("stream", name="stdout", text=printed("a"))])) == []
    assert warnings_of(new_markdown_cell(printed("a"))) == []
