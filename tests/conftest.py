"""Shared pytest configuration: a deterministic Hypothesis profile and a fixture that reads a log."""

import pytest
from hypothesis import settings

from qbdlib import read_log

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def read(tmp_path):
    """`read_log` on a file with this content."""

    def read(content, *columns, **options):
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(tmp_path / "log.csv", *columns, **options)

    return read
