"""Progress bars appear for long calls only, and can be switched off."""

import re
import time

import numpy as np
import pytest

import qbdlib as qbd
from qbdlib import _progress


def test_only_a_long_call_shows_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setenv("QBDLIB_PROGRESS", "1")
    monkeypatch.setattr(_progress, "QUIET_SECONDS", np.inf)
    queue = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 2), 4)
    queue.solve()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    ratio, shown = qbd.chains.block_elimination.level_rate_matrix, []

    def slow_ratio(*arguments):
        """Stands for one long matrix product: it returns once the bar is there."""
        for _ in range(600):
            shown.append(capsys.readouterr().err)
            if re.search(r"solving the queue \[\d\d:\d\d\] +0%.* 0/4 levels", "".join(shown)):
                return ratio(*arguments)
            time.sleep(0.1)
        pytest.fail("no bar was shown")

    monkeypatch.setattr("qbdlib.chains.block_elimination.level_rate_matrix", slow_ratio)
    assert queue.solve().utilization == pytest.approx(0.25)
    assert not _progress._watcher.calls


def test_a_sweep_can_be_silenced(monkeypatch, capsys):
    monkeypatch.setenv("QBDLIB_PROGRESS", "0")
    assert qbd.sweep(lambda c: c, c=[1, 2], workers=1)["result"].tolist() == [1, 2]
    assert capsys.readouterr().err == ""
