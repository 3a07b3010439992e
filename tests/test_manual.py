"""The examples, commands and links in the README and docs."""

import doctest
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from qbdlib.cli import main
from qbdlib.queues import routes
from qbdlib.staffing.synthetic import synthetic_calls

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = [
    line
    for page in PAGES
    for line in re.findall(r"(?m)^    qbdlib (.*)", page.read_text().replace("\\\n", ""))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    examples = "\n".join(re.findall(r"```pycon\n(.*?)```", text, re.S))
    test = doctest.DocTestParser().get_doctest(examples, {}, page.name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#:]+)[)#]", text))


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[:24])
def test_commands(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "."]) == 0
    arguments = shlex.split(command)
    if arguments[0] == "analyze":  # a made-up log, with the columns that the command names
        columns = [
            arguments[k + 1] for k, word in enumerate(arguments) if word in ("--arrivals", "--service")
        ]
        draws = np.random.default_rng(0).exponential(100, (200, len(columns)))
        draws[:, 0] = draws[:, 0].cumsum()
        np.savetxt(arguments[1], draws, "%.4f", ",", header=",".join(columns), comments="")
    if arguments[0] == "plan":
        synthetic_calls(days=1).to_csv(arguments[1], index=False)
    assert main(arguments) == 0


def test_the_table_of_routes_is_the_librarys_own():
    assert routes.table() in (ROOT / "docs" / "api.md").read_text()
