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
from qbdlib.display import to_svg
from qbdlib.queues.station.model import Kind
from qbdlib.queues.station.solvers import selection
from qbdlib.staffing.synthetic import synthetic_calls

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = [
    line
    for page in PAGES
    for line in re.findall(r"(?m)^    qbdlib (.*)", page.read_text().replace("\\\n", ""))
]


def run_examples(page):
    """The variables that the page's examples leave."""
    examples = "\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text(), re.S))
    test = doctest.DocTestParser().get_doctest(examples, {}, page.name, None, 0)
    assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
    return test.globs


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readmes_figure_is_that_of_its_example():
    assert to_svg(run_examples(ROOT / "README.md")["figure"]) == (ROOT / "docs" / "example.svg").read_text()


def test_every_file_in_the_table_of_algorithms_exists():
    section = (ROOT / "docs" / "architecture.md").read_text().split("## Algorithms")[1].split("\n## ")[0]
    files = re.findall(r"`([\w/]+/[\w.]*)`[,| ]", section)
    assert "numerics/gth.py" in files
    assert [name for name in files if not (ROOT / "qbdlib" / name).exists()] == []


def test_the_citation_has_the_current_version():
    assert f"\nversion: {qbd.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def as_case(command):
    runs_a_notebook = command.startswith(("reproduce", "batch", "handouts"))
    return pytest.param(command, id=command[:24], marks=[pytest.mark.notebook] if runs_a_notebook else [])


@pytest.mark.parametrize("command", [as_case(command) for command in COMMANDS])
def test_documented_commands_succeed(command, tmp_path, monkeypatch):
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


def in_words(feature, values):
    """A cell of the table of solvers."""
    special = {
        "arrivals": {"discrete-time": "DMAP"},
        "servers": {"one": "1", "unlimited": "∞"},
        "capacity": {"no": "∞", "no line": "equal to the servers"},
        "patience": {"no": "none"},
    }
    *others, last = (special.get(feature, {}).get(value, value) for value in values)
    return f"{', '.join(others)} or {last}" if others else last


def table_of_solvers():
    rows = [["solver", *Kind._fields], ["---"] * (1 + len(Kind._fields))]
    for solver in selection.all_solvers():
        rows += [[solver.name, *map(in_words, Kind._fields, scope)] for scope in solver.scopes]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def test_the_table_of_solvers_matches_the_library():
    assert f"\n\n{table_of_solvers()}\n\n" in (ROOT / "docs" / "models.md").read_text()


def examples_of_models():
    """Ten exact queues, then one model for each row of the second table, with all that the row allows."""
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


def test_the_table_of_models_matches_what_the_solvers_do():
    said = re.findall(
        r"(?m)\| (exact|approximate|simulated)[^|]*\|$", (ROOT / "docs" / "models.md").read_text()
    )
    assert [result_of(model) for model in examples_of_models()] == ["exact"] * 10 + said
