"""The handout of a user's own notebook prints what JupyterLab shows, or warns and names the cell."""

import base64
import io
import re
from dataclasses import dataclass
from functools import cached_property

import nbformat
import numpy as np
import pandas as pd
import pytest
import turbohtml
import typst
from nbformat.v4 import new_code_cell, new_notebook, new_output, new_raw_cell
from nbformat.v4 import new_markdown_cell as markdown
from PIL import Image
from pypdf import PdfReader

from qbdlib.cli import main
from qbdlib.compendium.home import find_notebook
from qbdlib.compendium.publishing import pdf

pytestmark = pytest.mark.notebook

SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="90" height="30"><text y="20">{}</text>{}</svg>'
MARGIN = 62  # points


@dataclass
class Handout:
    page: turbohtml.Element
    sheets: list
    warnings: list[str]

    @cached_property
    def text(self):
        return "\n".join(sheet.extract_text() for sheet in self.sheets)

    def shows(self, words):
        """In both the PDF and the page, whatever the spacing."""
        return all("".join(words.split()) in "".join(text.split()) for text in (self.text, self.page.text))

    def texts(self, selector):
        return [" ".join(found.text.split()) for found in self.page.select(selector)]

    def warned(self):
        return [int(re.match(r"warning: mine\.ipynb, cell (\d+)", line)[1]) for line in self.warnings]


@pytest.fixture
def handout(tmp_path, capsys):
    def make(*cells, options=()):
        cells = [markdown(cell) if isinstance(cell, str) else cell for cell in cells]
        nbformat.write(new_notebook(cells=cells), tmp_path / "mine.ipynb")
        assert main(["handouts", str(tmp_path / "mine.ipynb"), "--out", str(tmp_path / "out"), *options]) == 0
        (page,), (paper,) = (list((tmp_path / "out").glob(pattern)) for pattern in ("*.html", "*.pdf"))
        body = turbohtml.parse(page.read_text(encoding="utf-8")).select_one("body")
        return Handout(body, list(PdfReader(paper).pages), re.findall("warning: .*", capsys.readouterr().err))

    return make


@pytest.fixture(autouse=True)
def no_fonts_on_this_machine(monkeypatch):
    own = pdf.fonts(False)
    monkeypatch.setattr(pdf, "fonts", lambda system_fonts: own)
    pdf.can_show.cache_clear()
    yield
    pdf.can_show.cache_clear()


def ran(*outputs, **options):
    """A code cell that was run. A dictionary is a displayed output, and a string a printed one."""
    made = {dict: lambda data: new_output("display_data", data), str: lambda t: new_output("stream", text=t)}
    outputs = [made.get(type(output), lambda same: same)(output) for output in outputs]
    return new_code_cell("raise SystemError('run again')", execution_count=1, outputs=outputs, **options)


def picture(kind, colour="red", size=(40, 20)):
    content = io.BytesIO()
    Image.new("RGB", size, colour).save(content, kind)
    return content.getvalue()


def encoded(content):
    return base64.b64encode(content).decode()


def test_markdown_is_rendered_as_github_flavored(handout):
    made = handout(
        "above\n\n---\n\nbelow",
        "a list\n- one\n- [x] two",
        "a table\n| a | b |\n|--|--:|\n| $|x|$ | 2 |\n| - | - |\n| 3 | 4 |",
        "a heading\n## Results\na quote\n> said\n> | c | d |\n> |-|-|\n> | 5 | 6 |",
        "3. three\n4. ~~four~~",
    )
    assert len(made.page.select("hr")) == 1
    assert made.texts("ul > li") == ["one", "two"]
    assert made.page.select_one("li input[checked]")
    assert "☒ two" in made.text
    assert [len(table.rows()) for table in made.page.select("table")] == [4, 2]
    assert made.texts("h2") == ["Results"]
    assert made.texts("blockquote p, del") == ["said", "four"]
    assert "•" in made.text
    assert "3. three" in made.text
    assert not re.search(r"---|##|>|~", made.text)
    assert made.warnings == []


def test_a_cell_cannot_swallow_the_next(handout):
    made = handout("```python\nopen = '$a$'", "# One", "<div><table><td><!-- open", "# Two", "<b>", "# Three")
    assert made.texts("h1") == ["One", "Two", "Three"]
    assert made.page.select("td h1, strong h1") == []
    assert made.shows("open = '$a$' One Two Three")
    assert len(made.sheets) == 1


def test_punctuation_is_as_typed(handout):
    typed = """a--b --- "c" it's ... -1 -? ~ // /* @d #e = f ,, << 1. +"""
    parameters = new_code_cell("name = ''  # a -- 'b'", metadata={"tags": ["parameters"]})
    made = handout(parameters, typed, "**g**.h *i*(j) `` ` ``[k]", options=["-p", "name", typed])
    assert made.shows(f"name {typed} a -- 'b' {typed} g.h i(j) `[k]")


def test_html_in_markdown_and_raw_cells(handout):
    made = handout(
        "<h1><center>Title</center></h1>",
        '<div style="background: #ddeeff">\n\n**Note** H<sub>2</sub>O <font color=red>hot</font>\n\n</div>',
        "<table><tr><td>a<td>b<tr><td colspan=2>c</table><details><summary>More</summary>inside</details>",
        '<span style="display: none">unseen</span><!-- unseen -->',
        new_raw_cell("**raw** <b>\n  $x$"),
    )
    assert made.shows("Title Note H2O hot a b c More inside **raw** <b> $x$")
    assert made.texts('[style*="center"] h1, [style*="#ddeeff"] strong, sub, [style*="#ff0000"]') == [
        *("Title", "Note", "2", "hot")
    ]
    assert "unseen" not in made.text + made.page.text
    assert made.warnings == []


def test_local_and_attached_images_are_embedded(handout, tmp_path):
    (tmp_path / "my pictures").mkdir()
    files = {"a.png": "PNG", "my pictures/b c.jpg": "JPEG", "d.gif": "GIF", "e.bmp": "BMP"}
    for number, (name, kind) in enumerate(files.items()):
        (tmp_path / name).write_bytes(picture(kind, (60 * number, 0, 0)))
    (tmp_path / "f.svg").write_text(SVG.format("drawn", ""))
    pasted = {"my image.png": {"image/png": encoded(picture("PNG", "blue"))}}
    made = handout(
        '![](a.png) ![](my%20pictures/b%20c.jpg) <img src="d.gif" width=30> ![](e.bmp) ![](./f.svg)',
        markdown("![pasted](attachment:my%20image.png)", attachments=pasted),
        SVG.format("inline", ""),
    )
    assert [image.attr("src")[:11] for image in made.page.select("img")] == ["data:image/"] * 7
    assert made.page.select("img")[2].attr("style") == "width: 30px"
    assert len(made.sheets[0].images) == 5
    assert made.text.split()[:2] == ["drawn", "inline"]
    assert made.warnings == []


def test_an_unavailable_image_warns_and_the_rest_is_printed(handout, tmp_path):
    (tmp_path / "cut.png").write_bytes(picture("PNG")[:50])
    (tmp_path / "flat.svg").write_text(SVG.format("", "").replace('"90"', '"0"'))
    names = ["no.png", "https://example.invalid/a.png", "cut.png", "attachment:a", "mine.ipynb", "flat.svg"]
    made = handout(*(f"before ![]({name}) after" for name in names))
    assert made.warned() == [1, 2, 3, 4, 5, 6]
    assert "network" in made.warnings[1]
    assert made.text.count("before") == made.text.count("after") == 6


def test_links_resolve_and_broken_ones_warn(handout):
    made = handout(
        "[a](#Results) [b](#Café-%28new%29) [c](#mine) [d](https://example.org/?a=1&b=2)",
        "[broken](#results)",
        '# Results\n## Café (*new*)\n<a name="mine"></a>\n# Results',
        "[other](other.ipynb)",
    )
    targets = [link.attr("href") for link in made.page.select("a")]
    assert targets == ["#Results", "#Café-(new)", "#mine", "https://example.org/?a=1&b=2"]
    assert [anchor.attr("id") for anchor in made.page.select("[id]")] == [name[1:] for name in targets[:3]]
    assert len(made.sheets[0].annotations) == 4
    assert made.warned() == [2, 4]
    assert made.shows("broken")


def test_mathjax_syntax_is_typeset(handout):
    made = handout(
        r"$\newcommand{\twice}[1]{#1 + #1} \def\one{101}$ See \eqref{last}.",
        "text\n\\begin{align}\na_1 &= 102 * b \\tag{A} \\\\\n"
        "c_1 &= 103 * d \\tag{B}\\label{last}\n\\end{align}",
        r"\begin{equation}\tag{C} \twice{\one} \end{equation} \begin{gather*} 104 \\ 105 \end{gather*}",
        r"\\(106\\) \\[107\\] $ 108 $ $$109 \\ 110$$ ${\rm d} 111 % remark" + "\n$",
        "> $$112\n> + 113$$",
        r"`$a$` \$5 \\$6",
    )
    numbers = [101, 101, *range(104, 114)]
    assert re.findall(r"1\d\d|\([ABC]\)", made.text) == [
        *("(B)", "102", "(A)", "103", "(B)", "101", "101", "(C)", *map(str, numbers[2:]))
    ]
    assert len(made.page.select("math")) == 10
    assert not re.search(r"\\|>|remark", made.text)
    assert made.shows("$a$ $5 $6")
    assert made.warnings == []


def test_mathematics_that_cannot_be_typeset_is_printed_as_its_source(handout):
    bad = [r"$\unknown{x}$", r"$\frac{a$", r"$\sqrt{}$", r"\begin{align} a", "$5 and $10"]
    lessened = [r"$\color{red}{x}$", r"$$\begin{array}{c|c} a & b \end{array}$$", r"$\eqref{none}$"]
    endless = [r"$\def\a{x\a} \a$", "$" + "x^{" * 40 + "x" + "}" * 40 + "$"]
    made = handout(*(f"{source}\n\n$y$" for source in bad + lessened), *endless, "$z$")
    assert made.warned() == list(range(1, 11))
    assert all(source in made.text for source in bad)
    assert made.text.count("𝑦") == 8
    assert "𝑧" in made.text


def test_each_output_is_printed_in_its_richest_form(handout):
    forms = [
        {"text/latex": r"$\displaystyle \left[\begin{matrix}201 & 202\end{matrix}\right]$"},
        {"text/latex": r"so $203$ and \begin{align} 204 \end{align}", "image/png": encoded(picture("PNG"))},
        {"text/markdown": "**205**", "text/latex": "$999$"},
        {"text/html": r"<i>206</i> \(207\)", "text/markdown": "999"},
        {"application/json": {"n": [208]}},
        {"image/jpeg": encoded(picture("JPEG"))},
        {"image/svg+xml": SVG.format(209, "")},
    ]
    made = handout(ran(*(form | {"text/plain": "999"} for form in forms), {"text/plain": "<210>"}))
    assert re.findall(r"\d{3}", made.text) == list(map(str, range(201, 211)))
    assert [formula.attr("display") for formula in made.page.select("math")] == ["block", "inline"] * 2
    assert len(made.sheets[0].images) == 1
    assert made.warnings == []


def test_what_needs_a_browser_is_reported(handout):
    made = handout(
        ran({"application/vnd.jupyter.widget-view+json": {"model_id": "a"}, "text/plain": "Mine()"}),
        ran({"text/plain": "IntSlider(value=0)"}),
        ran({"application/javascript": "draw()"}),
        ran({"text/html": "<div>chart<script>draw()</script></div>"}),
        ran({"text/html": "<script>draw()</script>", "image/png": encoded(picture("PNG"))}),
        ran({"application/vnd.plotly.v1+json": {}}),
        '<video src="a.mp4"></video>',
        "```mermaid\ngraph TD\n```",
    )
    assert made.warned() == list(range(1, 9))
    assert len(made.sheets[0].images) == 1
    assert "draw" not in made.text + made.page.html


def test_multiindex_and_styled_dataframes_are_rendered(handout):
    levels = pd.MultiIndex.from_product([["p", "q"], ["r", "s"]])
    frame = pd.DataFrame(np.arange(10, 26).reshape(4, 4), levels, levels)
    styled = frame.style.highlight_max(axis=None, color="lime").format("${}").set_caption("Prices")
    made = handout(ran({"text/html": frame._repr_html_()}, {"text/html": styled.to_html()}))
    assert all(map(made.shows, ["p q r s r s", "r 10 11 12 13", "s 22 23 24 25", "Prices", "r $10 $11"]))
    assert made.texts('[rowspan="2"]') == made.texts('[colspan="2"]') == ["p", "q", "p", "q"]
    assert made.texts('[style*="#00ff00"]') == ["$25"]
    assert re.search(rb"\b0 1 0 (scn|rg)", made.sheets[0].get_contents().get_data())
    assert "{" not in made.text
    assert made.warnings == []
    assert "bars" in handout(ran({"text/html": frame.style.bar().to_html()})).warnings[0]


def test_printed_text_is_kept_line_for_line(handout):
    printed = (
        'One.\nTwo -- "2".\n\n  \x1b[1;31mred\x1b[0m\t\x1b[38;5;21mblue\x1b[39m\n 10%\r 50%\r100%\nab\bc\n'
    )
    error = new_output(
        "error", ename="KeyError", evalue="1", traceback=["File /home/me/a.py:3", "KeyError: 1"]
    )
    made = handout(ran(printed, new_output("stream", name="stderr", text="careful\n")), ran(error))
    lines = ["One.", 'Two -- "2".', "", "  red   blue", "100%", "ac"]
    assert made.page.select_one("pre").text.split("\n") == lines
    assert [line.split() for line in made.text.split("\n")[:5]] == [line.split() for line in lines if line]
    assert made.texts('[style*="#e75c58"], [style*="#0000ff"]') == ["red", "blue"]
    assert made.texts("pre.stderr") == ["careful", "File a.py:3 KeyError: 1"]
    assert made.warned() == [2]


def test_a_python_warning_is_in_the_handout_and_on_the_terminal(handout):
    text = "/home/me/qbdlib/solution.py:12: AccuracyWarning: the residual is poor\n  warn(text)\n"
    stored = handout("a", ran(new_output("stream", name="stderr", text=text)))
    parameters = new_code_cell("n = 1", metadata={"tags": ["parameters"]})
    warns = new_code_cell("import warnings\nwarnings.warn(f'n is {n}')")
    fresh = handout(parameters, warns, options=["-p", "n", "2"])
    for made, warning in (stored, "AccuracyWarning: the residual is poor"), (fresh, "UserWarning: n is 2"):
        assert made.shows(warning)
        assert made.warned() == [2]
        assert made.warnings[0].endswith(warning)
        assert ".py" not in made.text + made.page.text + made.warnings[0]


def test_a_character_that_no_font_has_is_reported(handout):
    made = handout("α ≤ é", "排队", ran("🙂\n"), ran({"image/svg+xml": SVG.format("论", "")}))
    assert made.warned() == [2, 3, 4]
    assert "排队" in made.warnings[0].rpartition("):")[2]
    assert "排队" in made.page.text


def test_the_machines_fonts_are_used_only_where_they_are_needed(handout, monkeypatch):
    import matplotlib

    own = pdf.fonts(False)
    installed = typst.Fonts(
        include_system_fonts=False, font_paths=[f"{matplotlib.get_data_path()}/fonts/ttf"]
    )
    asked = []
    monkeypatch.setattr(pdf, "fonts", lambda more: asked.append(more) or (installed if more else own))
    assert handout("α ≤ é").warnings == []
    assert not any(asked)
    made = handout("😀")
    assert made.warnings == []
    assert b"DejaVuSans" in str(made.sheets[0]["/Resources"]["/Font"]["/f0"].get_object()).encode()


def test_only_the_sliders_section_is_left_out(handout):
    sliders = new_output(
        "display_data", {"image/svg+xml": SVG.format("still", "")}, metadata={"role": "sliders"}
    )
    made = handout("## Explore", "mine", ran("shown\n"), "## Explore", ran(sliders), "after")
    assert made.text.split() == ["Explore", "mine", "shown", "after", "1"]


def test_a_renamed_chapter_is_still_set_as_a_book(handout):
    made = handout(*nbformat.read(find_notebook("00"), 4).cells, options=["--solutions"])
    assert made.shows("source’s results")
    assert any(text.startswith("10.76% are lost") for text in made.texts("blockquote p"))
    assert "Explore" not in made.text
    assert made.warnings == []


def test_nothing_runs_off_the_page(handout, tmp_path):
    (tmp_path / "huge.png").write_bytes(picture("PNG", size=(3000, 9000)))
    wide = pd.DataFrame(np.arange(100_000, 100_060).reshape(2, 30) / 7)
    long = pd.DataFrame({"n": range(200_000, 200_120)})
    made = handout(
        ran({"text/html": wide.to_html()}, {"text/html": long.to_html()}),
        ran("x" * 400 + "\n"),
        ran("".join(f"{line}\n" for line in range(300_000, 300_150)), metadata={"tags": ["solution"]}),
        "y" * 400,
        "$$" + "+".join(map(str, range(400_000, 400_060))) + "$$",
        r"$\begin{pmatrix}" + "&".join(map(str, range(500_000, 500_015))) + r"\end{pmatrix}$",
        "![](huge.png)",
        options=["--solutions"],
    )
    assert made.warnings == []
    assert all(f"{value:.6f}" in made.text for value in wide.to_numpy().flat)
    assert len(set(re.findall(r"\b[2-5]00\d\d\d\b", made.text))) == 120 + 150 + 60 + 15
    assert max(map(len, re.findall("x+|y+", made.text))) < 110
    places = []
    for sheet in made.sheets:
        sheet.extract_text(
            visitor_text=lambda text, cm, tm, *_: text.strip() and places.append(_place(cm, tm))
        )
    width, height = map(float, made.sheets[0].mediabox[2:])
    assert all(MARGIN <= x <= width - MARGIN and MARGIN / 2 <= y <= height - MARGIN for x, y in places)


def _place(page_matrix, text_matrix):
    return np.array(text_matrix[4:]) @ np.reshape(page_matrix[:4], (2, 2)) + page_matrix[4:]


def test_what_fits_only_in_tiny_type_is_reported(handout):
    matrix = r"$$\begin{pmatrix}" + "&".join(["123456"] * 60) + r"\end{pmatrix}$$"
    table = "<table><tr>" + f"<th>{'W' * 50}" * 4 + "<td>1</table>"
    assert handout("fine", matrix, table).warned() == [2, 3]


def test_a_users_text_never_runs(handout, tmp_path):
    (tmp_path / "a.svg").write_text(SVG.format("", '<script>run()</script><g onclick="run()"/>'))
    made = handout(
        '<p onclick="run()" typst:text:fill="panic()" data-raw="#panic()" data-call="panic()">one</p>',
        '[two](javascript:run()) <a href=" JavaScript:run()">three</a> <script>run()</script> ![](a.svg)',
        '<iframe src="https://example.invalid"></iframe><link href="https://example.invalid">',
        '<b style="color: red&quot;)+panic(); background: url(https://example.invalid)">four</b>',
        '```{=typst}\n#panic()\n```\n`#panic()`{=typst} #panic() \\") #panic() ]',
        r"$\phantom{\text{\#panic()}}$ $\text{\#panic()}$",
    )
    assert made.shows("one two three")
    assert made.text.count("#panic()") == 6
    assert not re.search(r"run\(|example\.invalid|<script", made.page.html)
    assert b"run(" not in base64.b64decode(made.page.select_one("img").attr("src").partition(",")[2])
    assert not any("only its text:" in warning for warning in made.warnings)


def test_a_cell_that_typst_rejects_is_printed_as_text(handout, monkeypatch):
    written = pdf.to_typst
    monkeypatch.setattr(pdf, "to_typst", lambda *given: written(*given).replace("#strong[bad]", "#panic()"))
    made = handout("[good](#Title)", "# Title\n**bad**", "**fine**")
    assert made.warned() == [2]
    assert made.shows("good Title bad fine")


def test_what_is_nested_too_deeply_is_printed_as_typed(handout):
    made = handout(">" * 30 + " a", "<div>" * 3000 + "b", "> - c\n>   - d")
    assert made.warned() == [1, 2]
    assert made.texts("blockquote li li") == ["d"]


def test_an_empty_cell_does_not_force_a_run(handout):
    assert handout(ran("stored\n"), new_code_cell(""), new_code_cell(" \n")).shows("stored")


def test_a_run_takes_its_folder_and_its_time_limit(handout, tmp_path, capsys):
    (tmp_path / "beside.txt").write_text("read-here")
    meant = new_code_cell("1 / 0", metadata={"tags": ["raises-exception"]})
    page = handout(meant, new_code_cell("print(open('beside.txt').read())"), options=["--cwd", str(tmp_path)])
    assert page.shows("read-here")
    assert not page.shows("Exception was encountered")
    nbformat.write(new_notebook(cells=[meant, new_code_cell("while True: pass")]), tmp_path / "mine.ipynb")
    assert main(["handouts", str(tmp_path / "mine.ipynb"), "--timeout", "3", "--out", str(tmp_path)]) == 1
    assert "timed out after 3 s" in capsys.readouterr().err


def test_notebooks_with_one_name_each_get_a_handout(tmp_path, capsys):
    paths = [tmp_path / name for name in ("a/notes.ipynb", "b/notes.ipynb", "c/compendium.ipynb")]
    for path in paths:
        path.parent.mkdir()
        cell = markdown(f"# Same\n[top](#Same) from-{path.parent.name} ![](no.png)")
        nbformat.write(new_notebook(cells=[cell]), path)
    assert main(["handouts", *map(str, paths), "--out", str(tmp_path)]) == 0
    sources = {
        path.stem: re.findall(r"from-(\w)", "".join(sheet.extract_text() for sheet in PdfReader(path).pages))
        for path in tmp_path.glob("*.pdf")
    }
    assert sources == {"notes": ["a"], "notes_2": ["b"], "compendium_2": ["c"], "compendium": ["a", "b", "c"]}
    warnings = capsys.readouterr().err
    assert f"{paths[1]} is written as notes_2" in warnings
    assert f"{paths[1]}, cell 1" in warnings
