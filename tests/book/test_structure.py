"""The book's own rules: its order, its numbers, its references, and the parts of a chapter."""

import re
import subprocess
import sys

import nbformat
import pandas as pd
import pytest

from qbdlib.cli import main
from qbdlib.compendium import chapter, contents
from qbdlib.compendium.home import all_notebooks, book_page, find_notebook
from qbdlib.compendium.publishing.references import PAGES, Linker

CHAPTERS = {contents.number_of(path.stem): nbformat.read(path, 4) for path in all_notebooks()}
each_chapter = pytest.mark.parametrize("number", CHAPTERS)


def numbered(kind, *numbers):
    return {f"{kind} {number}" for number in numbers}


# Read off the sources.
RESULTS = {
    "yen": numbered("Lemma", 1) | numbered("Theorem", 1, 2, "LU", "D") | numbered("Algorithm", 1, 2),
    "he_alfa": numbered("Proposition", 3.1, 3.2, 3.3, 3.4, 4.1, 4.2, 4.3, 4.4, 4.5, 4.6),
    "product_form": {"Steps 1 to 8"},
    "zhou_gans": {"Theorem 1", "Conjecture 1"}
    | numbered("Lemma", 1, 2, 3, 4)
    | numbered("Proposition", 1, 2, 3, 4, 5),
    "kanhai": numbered("Lemma", 2.1, 2.2, 2.3, 2.4, 2.5, 2.6, 2.7, 2.8, 3.1, 3.2, 3.3, 4.1)
    | numbered("Algorithm", 1, 2),
}


def markdown_of(notebook):
    """What its author wrote and what its cells show, piece by piece."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source
        for output in cell.get("outputs", []):
            yield output.get("data", {}).get("text/markdown", "")


def text_of(number):
    return "\n\n".join(markdown_of(CHAPTERS[number]))


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]


def test_the_foundations_come_first():
    assert list(CHAPTERS) == ["F1", "F2", "F3", "F4", *map(str, range(len(CHAPTERS) - 4))]
    assert [find_notebook(name).stem[:2] for name in ("f2", "F4", "2")] == ["F2", "F4", "02"]


@each_chapter
def test_each_kind_is_numbered_in_order(number):
    text = text_of(number)
    assert contents.TITLE.match(text)["number"] == number
    heads = contents.heads(text)
    series = [re.findall(contents.TAG, text)]
    for kinds in contents.RESULTS, ["Table"], ["Figure"], ["Exercise"]:
        series.append([head.number for head in heads if head.kind in kinds])
    for found in series:
        assert found == [f"{number}.{place}" for place in range(1, len(found) + 1)]
    assert len(series[0]) == text.count(r"\tag")


@each_chapter
def test_a_chapter_has_all_its_parts(number):
    text, notebook = text_of(number), CHAPTERS[number]
    headings = re.findall(r"(?m)^## (.*)", text)
    assert headings[0] == "Learning goals"
    assert headings.index("Exercises") + 1 == headings.index("Further reading")
    assert re.search(r"\*\*[^*]*[Bb]y hand\.\*\*", text)
    exercises = len(re.findall(r"(?m)^\*\*Exercise ", text))
    assert 4 <= exercises <= 6
    assert text.count("*Hint: ") == text.count("*Solution.*") == exercises
    taught = [cell for cell in tagged(notebook, "teaching") if cell not in tagged(notebook, "solution")]
    assert all(any(word in cell.source for cell in taught) for word in ("def ", "assert "))


@each_chapter
def test_solutions_are_folded(number):
    """JupyterLab shows the first line of a folded cell, so that line must give nothing away."""
    for cell in tagged(CHAPTERS[number], "solution"):
        assert cell.metadata.jupyter.source_hidden
        if cell.cell_type == "code":
            assert cell.metadata.jupyter.outputs_hidden
            assert re.match(rf"# Exercise {number}\.\d+\n", cell.source)
        else:
            assert cell.source.startswith("*Solution.*\n")


def test_every_cross_reference_resolves_and_every_bibliography_entry_is_cited():
    texts = {number: text_of(number) for number in CHAPTERS}
    pages = [book_page(name).read_text(encoding="utf-8") for name in PAGES]
    linked = "\n".join(Linker("", str).linked(text) for text in [*texts.values(), *pages])
    anchors = set(re.findall(r'<span id="([^"]+)"', linked))
    anchors |= {f"equation-{number}" for number in re.findall(contents.TAG, linked)}
    anchors |= {f"chapter-{number}" for number in CHAPTERS} | {f"page-{name}" for name in PAGES}
    targets = set(re.findall(r'<a href="([^"]+)"', linked))
    assert targets - anchors == set()
    assert {name for name in anchors if name.startswith("cite-")} - targets == set()
    assert len(targets) > 200
    assert not re.findall(r"\w+ \((?:19|20)\d\d\)(?!</a>|\.\*\*)", linked)  # a citation that is no entry


@pytest.mark.parametrize(
    ("text", "targets"),
    [
        ("Theorem F4.2 and (2.10), as in Chapter 0", ["theorem-F4.2", "equation-2.10", "chapter-0"]),
        ("Tables 4.1, 4.2 and 4.10, 3 times", ["table-4.1", "table-4.2", "table-4.10"]),
        ("Table 0.3, 6 of them", ["table-0.3"]),
        ("Yen's Table 5.2, `Lemma 1.2`, $f(1.5)$ and Lemma 1", []),
        ("| 0.61 (0.65) | [F1](F1_markov_chains.ipynb) |", ["chapter-F1"]),
        ("Latouche and Ramaswami (1999)", ["cite-latouche-and-ramaswami-1999"]),
    ],
)
def test_cross_references_are_recognized_in_text(text, targets):
    assert re.findall(r'href="([^"]+)"', Linker("1", str).linked(text)) == targets


@pytest.mark.parametrize("source", RESULTS)
def test_the_index_lists_every_result_of_a_source(source):
    rows = chapter.index().filter(like=source, axis=0)
    assert RESULTS[source] <= set("; ".join(rows["results"]).split("; "))


def test_a_table_keeps_its_number_and_its_keys_under_other_labels(monkeypatch):
    shown = []
    monkeypatch.setattr(chapter, "_publish", lambda data, _: shown.append(data["text/markdown"]))
    numbered, plain = (chapter.Chapter("01_yen_model", numbered=flag) for flag in (True, False))
    frame = pd.DataFrame({"rate": [165 / 34], "$5": [0.25]}, index=[0.4])
    for item in "Table 9.9", "Arrival rate", "Arrival rate":
        numbered.table(item, frame, "", title="Rates", labels={"rate": r"$\lambda$"}, percent=["$5"])
    plain.table("Arrival rate", frame, "")
    assert shown[0].startswith("**Table 1.1 (Rates; Yen's Table 9.9).**")
    assert shown[1] == shown[2]
    parts = "**Table 1.2 (", "The published value agrees", r"| $\lambda$ | \$5 |", "25.00%"
    assert all(part in shown[1] for part in parts)
    assert shown[3].startswith("**Arrival rate.**  *Against print: 1 match.*")


@pytest.mark.notebook
def test_the_student_edition_replaces_solutions_with_empty_cells_and_still_runs(tmp_path, monkeypatch):
    for _ in range(2):  # the second time finds the same files, and so does not refuse
        assert main(["init", str(tmp_path), "--student"]) == 0
    for path in all_notebooks():
        full, student = (
            CHAPTERS[contents.number_of(path.stem)],
            nbformat.read(tmp_path / "notebooks" / path.name, 4),
        )
        nbformat.validate(student)
        assert [cell for cell in student.cells if cell.source] == [
            cell for cell in full.cells if cell not in tagged(full, "solution")
        ]
        for place, cell in enumerate(student.cells):
            if re.search(r"(?m)^\*\*Exercise ", cell.source):
                room = student.cells[place + 1 : place + 3]
                assert [(empty.cell_type, empty.source) for empty in room] == [("markdown", ""), ("code", "")]
    assert all((tmp_path / "notebooks" / f"{name}.md").is_file() for name in PAGES)
    undefined_names = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select", "F821"]
    subprocess.run([*undefined_names, tmp_path / "notebooks"], check=True)
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", "09"]) == 0
