"""Handouts use the pandoc that their extra bundles, whatever else is installed."""

import os
import subprocess
import sys

import pytest

CONVERT = "from qbdlib.compendium.publishing.pandoc import convert_html as c; print(c('<em>x</em>', 'typst'))"


@pytest.mark.skipif(os.name == "nt", reason="the other pandoc is a shell script")
def test_a_newer_pandoc_on_the_path_is_ignored(tmp_path):
    newer = tmp_path / "pandoc"
    newer.write_text("#!/bin/sh\necho pandoc 99.0\n")
    newer.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}

    def convert(**more):
        return subprocess.check_output([sys.executable, "-c", CONVERT], env=environment | more, text=True)

    assert convert().strip() == "#emph[x]"
    assert convert(PYPANDOC_PANDOC=str(newer)).strip() == "pandoc 99.0"
