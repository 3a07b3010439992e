"""Running pandoc. It takes a tenth of a second to start, so each call does a whole notebook's work."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import pypandoc

from qbdlib.compendium.home import CompendiumError

_HERE = Path(__file__).parent


def _executable() -> str:
    """The bundled pandoc, to which Typst's version is matched. pypandoc would take the newest on the path."""
    bundled = shutil.which("pandoc", path=Path(pypandoc.__file__).parent / "files")
    return os.environ.get("PYPANDOC_PANDOC") or bundled or str(pypandoc.get_pandoc_path())


def _run(arguments: list[str], text: str) -> str:
    command = [_executable(), *arguments]
    done = subprocess.run(command, input=text.encode(errors="replace"), capture_output=True, check=False)
    if done.returncode:
        raise CompendiumError(f"pandoc failed: {' '.join(done.stderr.decode(errors='replace').split())}")
    return done.stdout.decode()


def convert_each(job: str, items: list[Any]) -> list[Any]:
    """Apply a function of each.lua to every item. Where it fails, the result is False."""
    if not items:
        return []
    request = json.dumps({"job": job, "items": items}, ensure_ascii=False)
    return list(json.loads(_run(["lua", str(_HERE / "each.lua")], request)))


def convert_html(html: str, target: str, *options: str) -> str:
    """A document's HTML in the format `target`. In the sandbox, pandoc can read no file or address."""
    reader = "--from=html-auto_identifiers"
    filtered = f"--lua-filter={_HERE / 'filter.lua'}"
    return _run([reader, f"--to={target}", filtered, "--sandbox", "--wrap=none", *options], html)
