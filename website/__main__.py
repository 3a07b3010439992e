"""Build the site with Sphinx. A warning or a broken link fails the build, and the last site stays."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from itertools import groupby
from pathlib import Path

from qbdlib._files import write_atomically
from qbdlib.compendium.contents import parts
from website import book, links, reference

ROOT = Path(__file__).parents[1]
_MARK = ".buildinfo"  # Sphinx leaves it in every site


class SiteError(Exception):
    """The site cannot be built."""


def _contents(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", f":caption: {caption}", ":hidden:", "", *pages, "```", ""])


def _for_site(markdown: str) -> str:
    """A link to a notebook leads to its page."""
    return re.sub(r"(\]\([\w./]*notebooks/\w+)\.ipynb\)", r"\1.md)", markdown)


def lay_out(root: Path, folder: Path) -> None:
    """Write the site's sources into `folder`, in the places that they have in the checkout."""
    chapters = book.pages(root / "notebooks")
    for name, text in chapters.items():
        write_atomically(folder / "notebooks" / f"{name}.md", text)
    for path in (root / "notebooks").glob("*.ipynb"):
        shutil.copy(path, folder / "notebooks")
    shutil.copytree(root / "docs", folder / "docs")
    for path in (folder / "docs").glob("*.md"):
        write_atomically(path, _for_site(path.read_text(encoding="utf-8")))
    references = reference.pages()
    for name, text in references.items():
        write_atomically(folder / "reference" / f"{name}.rst", text)
    readme = (root / "README.md").read_text(encoding="utf-8")
    manual = re.findall(r"(?m)^\| \[[^]]+\]\((docs/[\w-]+)\.md\)", readme)
    front = _for_site(readme)
    part_of, caption, captions = parts(chapters.get("preface", "")), "The book", {}
    for name in chapters:  # a chapter that the preface does not list stays with the one before it
        caption = captions[name] = (
            "Back of the book" if name == "bibliography" else part_of.get(name, caption)
        )
    for caption, names in groupby(chapters, captions.__getitem__):
        front += _contents(caption, [f"notebooks/{name}" for name in names])
    front += _contents("Manual", manual)
    front += _contents("Reference", [f"reference/{name}" for name in references])
    write_atomically(folder / "index.md", front)


def build(root: Path, out: Path) -> None:
    if out.exists() and not (out / _MARK).is_file() and (out.is_file() or any(out.iterdir())):
        raise SiteError(f"{out} is not an earlier site, and is left alone; choose another folder")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".site-") as scratch:
        sources, built = Path(scratch, "sources"), Path(scratch, "built")
        lay_out(root, sources)
        options = ["--fail-on-warning", "--quiet", "--conf-dir", str(Path(__file__).parent)]
        options += ["--doctree-dir", str(Path(scratch, "trees"))]
        if subprocess.run([sys.executable, "-m", "sphinx", *options, sources, built], check=False).returncode:
            raise SiteError("Sphinx reported the faults above")
        if faults := links.faults(built):
            raise SiteError("\n".join(["some links are broken:", *faults]))
        if out.exists():
            out.rename(Path(scratch, "earlier"))
        built.rename(out)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m website", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("site"), metavar="DIR", help="default: site/")
    out = parser.parse_args().out
    try:
        build(ROOT, out)
    except (SiteError, OSError) as error:
        print(f"The site was not built: {error}", file=sys.stderr)
        return 1
    print(f"The site is written. Open {out / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
