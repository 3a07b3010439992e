"""The static site: what it holds, what fails its build, and how it works in a browser."""

import os
import shutil
import subprocess

import pytest
import turbohtml
from locations import ROOT

import qbdlib as qbd
from qbdlib.compendium.home import all_notebooks
from website import book, links, reference
from website.__main__ import SiteError, build

NAMES = "chromium", "chromium-browser", "google-chrome"
BROWSER = os.environ.get("QBDLIB_BROWSER") or next(filter(shutil.which, NAMES), None)
needs_browser = pytest.mark.skipif(not BROWSER, reason="no Chromium; QBDLIB_BROWSER can name one")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built") / "site"
    build(ROOT, folder)
    return folder


def read(path):
    return turbohtml.parse(path.read_text(encoding="utf-8"))


def in_browser(address, profile):
    """The page once its scripts have run. No host can be reached."""
    options = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    options += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options += [f"--user-data-dir={profile}", "--virtual-time-budget=60000", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.append("--no-sandbox")
    shown = subprocess.run([BROWSER, *options, address], capture_output=True, check=True, timeout=180)
    return turbohtml.parse(shown.stdout.decode())


@pytest.mark.notebook
def test_next_and_previous_follow_the_order_of_reading(site):
    order = ["notation", *(path.stem for path in all_notebooks()), "bibliography"]
    for before, name, after in zip(order, order[1:], order[2:], strict=False):
        page = read(site / "notebooks" / f"{name}.html")
        assert page.select_one("a.left-prev").attr("href") == f"{before}.html"
        assert page.select_one("a.right-next").attr("href") == f"{after}.html"


@pytest.mark.notebook
def test_the_contents_are_in_parts(site):
    sidebar = read(site / "index.html").select_one("nav.bd-docs-nav")
    captions = [caption.to_text().strip() for caption in sidebar.select(".caption-text")]
    assert [caption.split(".")[0] for caption in captions[1:5]] == [
        "Part I",
        "Part II",
        "Part III",
        "Part IV",
    ]
    assert sidebar.select("ul")[4].select_one("a").attr("href") == "notebooks/15_any_distribution.html"


@pytest.mark.notebook
def test_solutions_are_folded_and_only_teaching_code_is_shown(site):
    page = read(site / "notebooks/F4_qbds.html")
    solutions = page.select("details.solution")
    assert len(solutions) == 4
    assert not any("open" in solution.attrs for solution in solutions)
    assert "first below" in solutions[-1].text
    text = page.select_one("article").text
    assert ("def cyclic_reduction" in text, "chapter.figure" in text) == (True, False)


@pytest.mark.notebook
def test_the_manual_and_every_public_name_are_there(site):
    assert all((site / "docs" / f"{page.stem}.html").is_file() for page in (ROOT / "docs").glob("*.md"))
    documented = {
        found.attr("id") for page in (site / "reference").iterdir() for found in read(page).select("dt")
    }
    assert {f"qbdlib.{name}" for name in qbd.__all__ if name != "__version__"} <= documented
    assert {"qbdlib.Queue.solve", "qbdlib.PH.laplace"} <= documented


@pytest.mark.notebook
@needs_browser
@pytest.mark.parametrize("name", ["F4_qbds", "05_he_alfa", "07_zhou_gans"])
def test_every_formula_is_typeset_without_a_network(site, name, tmp_path):
    path = site / "notebooks" / f"{name}.html"
    page = in_browser(path.as_uri(), tmp_path)
    assert len(page.select("article .math mjx-container")) == len(read(path).select("article .math")) > 100
    assert not page.select("mjx-merror")
    assert "$" not in page.select_one("article").text


@pytest.mark.notebook
@needs_browser
def test_a_search_finds_its_page(site, tmp_path):
    page = in_browser(f"{(site / 'search.html').as_uri()}?q=taboo", tmp_path)
    found = [link.attr("href") for link in page.select("#search-results li a")]
    assert found[0].startswith("notebooks/09_kanhai_coxian.html")
    assert not any("F1_markov_chains" in address for address in found)


@pytest.mark.parametrize(
    ("link", "fault"),
    [
        ('<a href="other.html">', "leads to no file"),
        ('<a href="page.html#there">', "leads to no such place"),
        ('<img src="gone.svg">', "leads to no file"),
        ('<script src="https://example.org/x.js"></script>', "is fetched from outside"),
    ],
)
def test_a_broken_link_is_named(tmp_path, link, fault):
    good = '<p id="here"><a href="#here"></a><a href="https://example.org"></a></p>'
    (tmp_path / "page.html").write_text(good + link)
    (line,) = links.faults(tmp_path)
    assert line.startswith("page.html: ")
    assert line.endswith(fault)


@pytest.mark.notebook
@pytest.mark.parametrize(
    ("text", "message"),
    [("[lost](lost.md)", "Sphinx reported"), ('<a href="lost.html">x</a>', "lost.html leads")],
)
def test_a_warning_or_a_broken_link_fails_the_build_and_keeps_the_last_site(
    tmp_path, monkeypatch, text, message
):
    monkeypatch.setattr(book, "pages", lambda _: {"preface": "# Preface"})
    monkeypatch.setattr(reference, "pages", lambda: {"only": "Only\n====\n"})
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/page.md").write_text(f"# Page\n\n{text}\n")
    (tmp_path / "README.md").write_text("# Front\n\n| page |\n|---|\n| [Page](docs/page.md) |\n")
    (tmp_path / "site").mkdir()
    (tmp_path / "site/.buildinfo").write_text("earlier")
    with pytest.raises(SiteError, match=message):
        build(tmp_path, tmp_path / "site")
    assert [path.read_text() for path in (tmp_path / "site").iterdir()] == ["earlier"]


def test_a_folder_that_is_not_a_site_is_not_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(SiteError, match="is not an earlier site"):
        build(ROOT, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]
