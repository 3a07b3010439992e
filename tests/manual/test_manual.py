"""The examples, commands and links in the README and docs."""

import doctest
import math
import re
import shlex

import numpy as np
import pytest
from locations import ROOT
from scipy import stats

import qbdlib as qbd
from qbdlib.cli import main
from qbdlib.queues.station.solvers import selection
from qbdlib.staffing.synthetic import synthetic_calls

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
    assert selection.table() in (ROOT / "docs" / "api.md").read_text()


def examples_of_models():
    """One for each row of the manual's table, in its order; with as much as the row allows."""
    two, three, flat = qbd.erlang(2, 4), qbd.erlang(3, 9), stats.uniform(0, 1)
    fixed, one, calls = qbd.deterministic(0.5), qbd.exponential(2), qbd.poisson(0.5)
    bursts = qbd.mmpp([[-1, 1], [1, -1]], [0.2, 0.8])
    pairs, moody = qbd.batches(bursts, [0.5, 0.5]), qbd.mmpp([[-1, 1], [1, -1]], [2, 5])
    return [
        qbd.Queue(pairs, two, 2, 9, one),
        qbd.Queue(bursts, moody, 1, 9, one),
        qbd.Queue(qbd.DPH(1, 0.7), qbd.DPH(1, 0.5), 2, 9),
        qbd.Queue(pairs, flat, 1, 9),
        qbd.Queue(bursts, fixed, 2),
        qbd.Queue(flat, one, 2),
        qbd.Queue(flat, three),
        qbd.Queue(calls, one, 2, patience=flat),
        qbd.Queue(bursts, one, 2, patience=fixed),
        qbd.Queue(calls, flat, 2, 2),
        qbd.Queue(calls, flat, 2),
        qbd.Queue(pairs, moody),
        qbd.TimeVaryingQueue([1, 2], two, [1, 2], 1, 9, one),
        qbd.MulticlassQueue([bursts, bursts], [two, three], 1, "preemptive"),
        qbd.MulticlassQueue([calls] * 3, [one] * 3, 2, "priority"),
        qbd.MulticlassQueue([calls] * 2, [one, one * 2], 2, "preemptive"),
        qbd.MulticlassQueue([calls, pairs], [flat, two], 2, "preemptive"),
        qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], [2, 1], 4),
        qbd.Tandem(calls, [one, flat, one], [2, math.inf, 1]),
        qbd.Tandem(bursts, [two, three], 2),
        qbd.Tandem(flat, [three, flat, two], 2),
        qbd.Tandem(pairs, [two, three]),
    ]


def result_of(model):
    try:
        return "exact" if getattr(model.solve(), "exact", True) else "approximate"
    except qbd.InvalidModelError as refusal:
        cure = str(refusal)
    assert "simulate()" in cure
    return "approximate" if "approximated" in cure and model.approximated(2).solve() else "simulated"


def test_the_table_of_models_is_true():
    said = re.findall(
        r"(?m)\| (exact|approximate|simulated)[^|]*\|$", (ROOT / "docs" / "models.md").read_text()
    )
    assert [result_of(model) for model in examples_of_models()] == said
