"""HTML and PDF handouts of the book's chapters, checked against the content of their notebooks."""

import math
import re
from typing import NamedTuple

import nbformat
import pytest
from pypdf import PdfReader

from qbdlib.cli import main
from qbdlib.compendium.contents import TAG, parts
from qbdlib.compendium.home import all_notebooks, book_page, find_notebook
from qbdlib.compendium.publishing import handouts, pdf, reading
from qbdlib.compendium.publishing.references import PAGES

pytestmark = pytest.mark.notebook

PAGE_NUMBER_HEIGHT = 55  # points above the lower edge


class Page(NamedTuple):
    """A page's text without its spaces, and the fraction of its height that is blank at the foot."""

    text: str
    blank: float


def read_page(page):
    heights = []

    def note(text, outer, inner, *_):
        if text.strip():
            heights.append(inner[4] * outer[1] + inner[5] * outer[3] + outer[5])

    text = re.sub(r"\s", "", page.extract_text(visitor_text=note))
    lowest = min((height for height in heights if height > PAGE_NUMBER_HEIGHT), default=math.inf)
    return Page(text, lowest / float(page.mediabox.height))


def pdf_text(path):
    return "".join(read_page(page).text for page in PdfReader(path).pages)


def assert_no_page_is_mostly_blank(pages, title_pages=0):
    """Something is written on at least the upper two fifths of each page, apart from its number."""
    for number, page in enumerate(pages[title_pages:], 1 + title_pages):
        assert page.blank < 0.6, f"page {number}"


@pytest.mark.parametrize("path", all_notebooks(), ids=lambda path: path.stem)
def test_no_formula_table_or_figure_goes_missing(path, tmp_path, capsys):
    assert main(["handouts", path.stem, "--solutions", "--out", str(tmp_path)]) == 0
    page = (tmp_path / f"{path.stem}_solutions.html").read_text()
    sheets = PdfReader(tmp_path / f"{path.stem}_solutions.pdf").pages
    pdf_pages = [read_page(sheet) for sheet in sheets]
    text = "".join(pdf_page.text for pdf_page in pdf_pages)
    assert "warning" not in capsys.readouterr().err
    cells = nbformat.read(path, 4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", []) if "metadata" in output]
    shown = {
        role: [o.data["text/markdown"] for o in outputs if o.metadata.get("role") == role]
        for role in ("caption", "table")
    }
    displayed = [o.data.get("text/markdown") or o.data.get("text/latex", "") for o in outputs]
    prose = "\n".join([*(cell.source for cell in cells if cell.cell_type == "markdown"), *displayed])
    assert page.count("<math") == len(re.findall(r"(?<!\\)\$\$?[^$]+\$\$?", prose))
    assert page.count("<figcaption") == len(shown["caption"])
    assert page.count("<caption") == len(shown["table"])
    assert not re.search(r'(src|href)="http', page)
    assert not re.search(r"\$[\\A-Za-z0-9]", text)  # the pieces of a tall bracket are read as bare dollars
    assert not any(sheet.images for sheet in sheets)
    assert page.count('role="img"') == len(shown["caption"])
    assert text.count("Solution.") == prose.count("**Exercise ") >= 4
    for cell in cells:
        for output in cell.get("outputs", []) if "solution" in cell.metadata.get("tags", []) else []:
            assert all(number in text for number in re.findall(r"\d[\d.]*\d", output.text))
    for caption in shown["caption"] + shown["table"]:
        assert caption.split("**")[1].replace(" ", "").replace("'", "’") in text
    assert all(f"({number})" in text for number in re.findall(TAG, prose))
    assert not re.search(r"<\w[\w.]*object|(?<!np\.)(?<!np\.as)array\(|\w\(phases=", text)
    assert text.count("References") == 1
    assert_no_page_is_mostly_blank(pdf_pages)


def test_a_handout_uses_given_parameters_and_omits_solutions_and_setup_code(tmp_path):
    assert main(["handouts", "F1", "01", "-p", "p", "0.5", "--out", str(tmp_path)]) == 0
    text = pdf_text(tmp_path / "compendium.pdf")
    assert all(
        part in text for part in ["F1.Markovchains", "Exercise1.3", "6.6667", "p0.5thechance", "defgenerator"]
    )
    assert not any(part in text for part in ["Solution.", "chapter.table"])


def test_the_whole_book_is_bound_in_parts(tmp_path, monkeypatch):
    assert list(parts(book_page("preface").read_text())) == [path.stem for path in all_notebooks()]
    short_book = [find_notebook(name) for name in ("16", "18")]
    monkeypatch.setattr(handouts, "all_notebooks", lambda: short_book)
    assert main(["handouts", "16", "18", "--out", str(tmp_path)]) == 0
    text = pdf_text(tmp_path / "compendium.pdf")
    assert text.count("PartIV.BeyondQBDs16.Fluidqueues") == 2  # in the contents, and above the chapter


def test_the_bound_edition_has_one_bibliography_an_index_with_pages_and_links_between_chapters(tmp_path):
    assert main(["handouts", "F4", "09", "--out", str(tmp_path)]) == 0
    reader = PdfReader(tmp_path / "compendium.pdf")
    pages = [read_page(page) for page in reader.pages]

    def page_of(text):
        (number,) = (number for number, page in enumerate(pages, 1) if text in page.text)
        return number

    assert page_of("Neuts(1981).M.F.Neuts") > page_of("Lemma9.1(Thetaboo") > page_of("Kendall’sway")
    listed = re.search(r"Lemma3\.1:Thetaboodecomposition\.*(\d+)", pages[-1].text)
    assert int(listed[1]) == page_of("Lemma9.1(Thetaboo")
    assert re.search(rf"decayrate\.*{page_of('calledthedecayrate')}", pages[-1].text)
    assert_no_page_is_mostly_blank(pages, title_pages=1)
    targets = set()
    for link in reader.pages[page_of("Wecallthisthetaboo") - 1].annotations:
        place = link.get_object()["/Dest"]
        place = reader.named_destinations[place].dest_array if isinstance(place, str) else place.get_object()
        targets.add(reader.get_page_number(place[0].get_object()) + 1)
    assert page_of("untilastepdownendsthefilm") in targets


@pytest.mark.parametrize("name", PAGES)
def test_the_pages_of_the_book_are_typeset_whole(name, tmp_path):
    document = reading.read_page(name)
    pdf.typeset(document, tmp_path)
    assert document.warnings(name) == []


def test_a_parameter_stays_text(tmp_path):
    text = '<script>x</script> | $y$ #read("a") ![](b) `c`{=typst} @d &amp;'
    cells = [nbformat.v4.new_code_cell("name = ''", metadata={"tags": ["parameters"]})]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "mine.ipynb")
    assert main(["handouts", str(tmp_path / "mine.ipynb"), "-p", "name", text, "--out", str(tmp_path)]) == 0
    assert "<script" not in (tmp_path / "mine.html").read_text()
    assert text.replace(" ", "") in re.sub("[“”]", '"', pdf_text(tmp_path / "mine.pdf"))


def test_a_failing_chapter_writes_nothing(tmp_path, capsys):
    assert main(["handouts", "00", "-p", "servers", "1", "--out", str(tmp_path)]) == 1
    assert "unstable" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_teaching_code_is_printed_and_rules_separate_matrix_blocks(tmp_path, capsys):
    ruled = r"$$\left(\begin{array}{r|rr} & 2 & 3 \\ \hline -4 & 5 & 6 \end{array}\right)$$"
    cells = [
        nbformat.v4.new_code_cell("taught = 1", metadata={"tags": ["teaching"]}),
        nbformat.v4.new_code_cell("plumbing = 2"),
        nbformat.v4.new_markdown_cell(ruled),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "mine.ipynb")
    assert main(["handouts", str(tmp_path / "mine.ipynb"), "--out", str(tmp_path)]) == 0
    assert "warning" not in capsys.readouterr().err
    page, text = (tmp_path / "mine.html").read_text(), pdf_text(tmp_path / "mine.pdf")
    assert ("taught" in text, "plumbing" in text, "Marker" in page + text) == (True, False, False)
    formula = page[page.index("<math") :]
    assert (formula.count("border-top"), formula.count("border-left")) == (3, 2)
    assert PdfReader(tmp_path / "mine.pdf").pages[0].get_contents().get_data().count(b"0.4 w") >= 1
