"""Making a test fail if a slow method is called where a fast one applies."""

import pytest


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: pytest.fail(f"{name} is the slow method"))
