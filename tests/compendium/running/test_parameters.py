"""Parameters cells as users write them, and grids at and past their limits."""

import subprocess
import sys

import nbformat
import pytest
from nbformat.v4 import new_code_cell
from small_notebooks import write_notebook

import qbdlib as qbd
from qbdlib.compendium.running.cells import prepared
from qbdlib.compendium.running.grid import MAX_POINTS, read_grid
from qbdlib.compendium.running.parameters import assignments, check_parameters


def values_after(notebook, given):
    """The variables that the notebook's cells leave, when they are run with these parameters."""
    variables = {}
    for cell in prepared(notebook, given).cells:
        exec(cell.source, variables)
    return variables


@pytest.mark.parametrize(
    ("cell", "text", "expected"),
    [
        ("x: int = 3", "4", 4),
        ("x: float = 3", "2.5", 2.5),
        ("x: int | None = 3", "None", None),
        ("x: str | None = None", "007", "007"),
        ("x: 'Optional[float]' = None", "2", 2.0),
        ("x: int", "2", 2),
        ("x = None", "010", 10),
        ("x = None", "1e-8", 1e-8),
        ("x = None", "no: #1", "no: #1"),
        ("x = None", "[1e-8, a, '2', None]", [1e-8, "a", "2", None]),
        ("x = (1, 2.0)", "[3, 4]", (3, 4.0)),
        ("x = (1, 2)", "(3,)", (3,)),
        ("x = [(1, 'a')]", "[(2, 'b'), (3, 'c')]", [(2, "b"), (3, "c")]),
        ("x = [1, 2.5]", "[0.5]", [0.5]),
        ("x = [1]", "[]", []),
        ("x = []", "[1, a]", [1, "a"]),
        ("x = {1: 2}", "{3: .inf}", {3: float("inf")}),
        ("x = {'a': (1, 2)}", "{a: [3, 4], b: 1e-3}", {"a": (3, 4), "b": 0.001}),
        ("x = {1}", "{2, 3}", {2, 3}),
        ("x = ''", "'\"\\\n{a}", "'\"\\\n{a}"),
        ("x, y = 1, 2", "3.0", 3),
        ("x = y = 1.0", "3", 3.0),
        ("import math\nx = 2 * math.pi", "0.5", 0.5),
        ("x = 1\nif True:\n    x = 2", "1", 1),
        ("x = [1]\nx.append(2)", "[1]", [1]),
    ],
)
def test_a_value_arrives_in_the_type_of_its_parameter(tmp_path, cell, text, expected):
    path = write_notebook(tmp_path / "n.ipynb", cell)
    given = check_parameters([path], {"x": text})[path]
    assert repr(values_after(nbformat.read(path, 4), given)["x"]) == repr(expected)


@pytest.mark.parametrize(
    ("cell", "text", "message"),
    [
        ("x: int = 3", "2.5", "must be like 3"),
        ("x: int | None = None", "many", "must be like 1"),
        ("x = (1, 2)", "(1, 'a')", "must be like"),
        ("x = 1.0", "9" * 400, "must be like"),
        ("x = 1", "9" * 5000, "1,000 digits"),
        ("x = (1,)", f"(0x{'f' * 5000},)", "1,000 digits"),
        ("x = (1,)", "(" * 3000 + ")" * 3000, "must be like"),
        ("x = []", "[" * 3000 + "]" * 3000, "50 levels"),
        ("x = None", "[&a [*a]]", "recursive"),
        ("x = []", "[!!binary aGk=]", "must be like"),
        ("x = 1", "!!int many", "must be like"),
        ("import os\ndef f():\n    x = 1", "1", "takes none"),
        ("x = = 1", "1", "not Python"),
    ],
    ids=lambda text: text[:20],
)
def test_an_invalid_value_gets_a_short_error_message(tmp_path, cell, text, message):
    with pytest.raises(qbd.QbdError, match=message) as caught:
        check_parameters([write_notebook(tmp_path / "n.ipynb", cell)], {"x": text})
    assert len(str(caught.value)) < 200


@pytest.mark.parametrize("magic", ["%matplotlib inline\n!ls", "%%time"])
def test_the_parameters_cell_may_contain_magics(tmp_path, magic):
    path = write_notebook(tmp_path / "n.ipynb", f"{magic}\nx = 1\ny = x / 3")
    assert repr(assignments(nbformat.read(path, 4), "parameters")) == "{'x': 1, 'y': x / 3}"


def test_derived_parameters_follow_the_given_value(tmp_path):
    path = write_notebook(tmp_path / "n.ipynb", "a, b = 1, 2\nc = a + b\nd = [0]\nd.append(c)")
    values = values_after(nbformat.read(path, 4), {"a": 10})
    assert [values[name] for name in "abcd"] == [10, 2, 12, [0, 12]]


def test_a_second_parameters_cell_does_not_undo_a_value(tmp_path):
    notebook = nbformat.read(write_notebook(tmp_path / "n.ipynb", "a = 1", "early = a", "b = 2"), 4)
    notebook.cells[2].metadata.tags = ["parameters"]
    values = values_after(notebook, {"a": 10, "b": 20})
    assert (values["early"], values["b"]) == (10, 20)


def test_an_injected_name_is_a_default_only_if_no_parameters_cell_sets_it(tmp_path):
    notebook = nbformat.read(write_notebook(tmp_path / "n.ipynb", "a = 1"), 4)
    notebook.cells.append(new_code_cell("a = 8\nextra = 9", metadata={"tags": ["injected-parameters"]}))
    values = values_after(notebook, {})
    assert (values["a"], values["extra"]) == (1, 9)
    nbformat.write(notebook, path := tmp_path / "n.ipynb")
    assert check_parameters([path], {"a": "1"}) == {path: {"a": 1}}  # so that a handout runs it afresh


@pytest.fixture
def notebook(tmp_path):
    return write_notebook(tmp_path / "n.ipynb", "a = 1\nb = 1\nc = 1\nv = []\nd = {}\ns = ''\nu = None")


def nested_aliases(levels):
    steps = [f"&a{k + 1} [{', '.join([f'*a{k}'] * 9)}]" for k in range(levels)]
    return f"[&a0 [1], {', '.join(steps)}]"


MERGES = ", ".join(f"k{k + 1}: &m{k + 1} {{<<: [*m{k}, *m{k}, *m{k}, *m{k}]}}" for k in range(20))
CHAIN = ", ".join(f"&a{k + 1} [*a{k}]" for k in range(400))
THOUSAND = list(range(1000))
TOO_LARGE = {
    "points.yaml": (lambda: f"a: {THOUSAND}\nb: {THOUSAND}\nc: {THOUSAND}", "too many points"),
    "aliases.yaml": (lambda: f"v: {nested_aliases(12)}", "250,000 values"),
    "merges.yaml": (lambda: f"d: {{k: &m0 {{a: 1}}, {MERGES}}}", "250,000 values"),
    "recursive.yaml": (lambda: "d: &d {<<: *d}", "recursive"),
    "brackets.yaml": (lambda: "v: " + "[" * 3000 + "]" * 3000, "50 levels"),
    "dashes.yaml": (lambda: "v:\n" + "- " * 3000 + "1", "50 levels"),
    "chain.yaml": (lambda: f"v: [&a0 [1], {CHAIN}]", "50 levels"),
    "text.yaml": (lambda: f"s: [&s {'x' * 10**6}{', *s' * 1000}]", "16,000,000 characters"),
    "quoted.yaml": (lambda: f"v: {[nested_aliases(5)] * 1000}", "250,000 values"),
    "wide.yaml": (lambda: f"s: {'x' * 10**6}\na: {THOUSAND}", "100,000,000 characters"),
    "integer.yaml": (lambda: f"a: 0x{'f' * 10**5}", "1,000 digits"),
    "file.yaml": (lambda: "#" * 16_000_001, "16,000,000 bytes"),
    "rows.csv": (lambda: "a\n" + "1\n" * (MAX_POINTS + 1), "too many points"),
    "fields.csv": (lambda: "a" + "," * 3_000_000, "2,000,000 fields"),
    "aliases.csv": (lambda: "v\n" + f'"{nested_aliases(5)}"\n' * 1000, "250,000 values"),
    "brackets.csv": (lambda: "v\n" + "[" * 3000 + "]" * 3000, "line 2: .*50 levels"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_grid_past_a_limit_is_rejected(tmp_path, notebook, name):
    text, message = TOO_LARGE[name]
    (tmp_path / name).write_text(text())
    with pytest.raises(qbd.QbdError, match=message):
        read_grid(tmp_path / name, notebook)


def test_a_billion_points_get_a_one_line_error_within_four_gigabytes(tmp_path, notebook):
    (tmp_path / "grid.yaml").write_text(TOO_LARGE["points.yaml"][0]())
    program = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2); "
    program += "import sys; from qbdlib.cli import main; sys.exit(main(sys.argv[1:]))"
    command = [sys.executable, "-c", program, "batch", notebook, "grid.yaml", "--out", "out"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    (line,) = run.stderr.splitlines()
    assert run.returncode == 2
    assert "limit of 100,000" in line


def test_a_grid_at_the_limit_is_read(tmp_path, notebook):
    (tmp_path / "grid.yaml").write_text(f"a: {THOUSAND}\nb: {THOUSAND[:100]}")
    assert len(read_grid(tmp_path / "grid.yaml", notebook)) == MAX_POINTS


def test_harmless_aliases_and_merges_work(tmp_path, notebook):
    (tmp_path / "grid.yaml").write_text("<<: {c: 7}\na: &n [2]\nb: *n\nd: [&d {p: 1}, {<<: *d, q: 2}]")
    points = read_grid(tmp_path / "grid.yaml", notebook)
    assert points == [{"c": 7, "a": 2, "b": 2, "d": d} for d in ({"p": 1}, {"p": 1, "q": 2})]


def test_text_in_a_grid_stays_text(tmp_path, notebook):
    (tmp_path / "grid.yaml").write_text("s: [1e5, 2024-05-01, '&a [*a]']\nu: ['007', 1e-3, None]")
    points = read_grid(tmp_path / "grid.yaml", notebook)
    assert [point["s"] for point in points[::3]] == ["1e5", "2024-05-01", "&a [*a]"]
    assert [point["u"] for point in points[:3]] == ["007", 0.001, None]


def test_a_tuple_in_yaml_is_read_whole_or_rejected(tmp_path, notebook):
    (tmp_path / "grid.yaml").write_text("u:\n- (1, 2)\n- (draft)")
    assert read_grid(tmp_path / "grid.yaml", notebook) == [{"u": (1, 2)}, {"u": "(draft)"}]
    (tmp_path / "grid.yaml").write_text("u: [(1, 2), (3, 4)]")
    with pytest.raises(qbd.QbdError, match="splits the tuple"):
        read_grid(tmp_path / "grid.yaml", notebook)
