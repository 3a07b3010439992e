"""Each chapter's slider callback draws a new figure, or says why not, at both ends of every slider."""

import ast

import nbformat
import pytest

from qbdlib.compendium.chapter import Chapter, sliders
from qbdlib.compendium.home import all_notebooks

# Settings with no steady state, by the load that each chapter's parameters give.
UNSTABLE = {
    "00": {"servers": 1},
    "01": {"p": 1.0},
    "02": {"n": 1},
    "03": {"p": 1.0},
    "04": {"p": 1.0},
    "05": {"K": 1},
    "07": {"p_sf": 0.0},
    "08": {"load": 1.1},
    "09": {"mu": 1.0},
}


def names(statement, context):
    found = {
        node.id
        for node in ast.walk(statement)
        if isinstance(getattr(node, "ctx", None), context) and hasattr(node, "id")
    }
    return found | {statement.name} if context is ast.Store and hasattr(statement, "name") else found


def run_last_cell(path):
    """With only the imports and the statements that it depends on, so that no table is computed."""
    cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    *earlier, last = ast.parse("\n".join(cells)).body
    arguments = {node.arg for node in ast.walk(last) if isinstance(node, ast.arg)}
    defaults = {name for keyword in last.value.keywords for name in names(keyword, ast.Load)}
    needed, kept = names(last, ast.Load) - arguments | defaults, [last]
    for statement in reversed(earlier):
        if isinstance(statement, ast.Import | ast.ImportFrom) or names(statement, ast.Store) & needed:
            needed |= names(statement, ast.Load) - names(statement, ast.Store)
            kept.insert(0, statement)
    exec(compile(ast.Module(kept, []), path.name, "exec"), {})


@pytest.mark.notebook
@pytest.mark.parametrize("path", all_notebooks(), ids=lambda path: path.stem)
def test_both_ends_of_every_slider_give_a_new_figure_or_an_explanation(path, monkeypatch):
    boxes = []
    monkeypatch.setattr(Chapter, "explore", lambda _, draw, **ranges: boxes.append(sliders(draw, **ranges)))
    run_last_cell(path)
    *controls, picture = boxes[0].children
    first, shown = picture.value, {}
    assert first.startswith("<img")
    for control in controls:
        start = control.value
        for end in control.min, control.max:
            control.value = end
            shown[control.description, end] = picture.value
        control.unobserve_all()  # the first picture is put back, which saves drawing it again
        control.value, picture.value = start, first
    assert first not in shown.values()
    assert all(value.startswith(("<img", "<p>No picture: ")) for value in shown.values())
    for setting in UNSTABLE.get(path.stem[:2], {}).items():
        assert "unstable" in shown[setting]
