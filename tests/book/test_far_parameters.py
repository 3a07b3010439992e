"""Each chapter runs far from its defaults, and the sentences that it computes follow the parameters."""

import nbformat
import pytest

from qbdlib.compendium.home import all_notebooks, find_notebook
from qbdlib.compendium.running.runner import execute

# A chapter, its parameters, and something that it must then say, which follows from them by hand.
FAR = [
    ("F1", {"lam": 0.99, "mu": 1.0, "room": 60}, "waits 99 service times"),
    ("F2", {"mean": 30.0, "scv": 0.05, "load": 0.5}, "| 0.050 | 15.750 | 15.750 |"),
    ("F3", {"busy": 2.0, "calm": 2.0, "switch": 50.0, "load": 0.5}, "keeps 1 times as many"),
    ("F4", {"load": 0.995, "burst": 20.0, "phases": 1}, "Its chain has 2 phases"),
    ("00", {"servers": 25, "burst_rate": 60.0}, "| load | 0.8200 |"),
    ("01", {"servers": 300}, "the load is 0.00162"),
    ("02", {"p": 1.0, "servers": 1, "mu": 60.0}, "| MA | 0.750000 |"),
    ("03", {"p": 1.0, "servers": 12, "mu": 3.0, "customers": 20_000}, "at lag 1 is 0.0000"),
    ("04", {"mu": 5.0, "total_rate": 6.0, "runs": 2}, "| 2 | 0.142857 | 0.750000 | 0.750000 |"),
    ("05", {"servers": [3, 40], "largest_tpfs": 4}, "| 40 | 2199023255552 | 82 | 1.954545 |"),
    ("06", {"slow": 5.0, "fast": 4.0, "capacity": 600}, "(Case 1 compared).** The load is 1.25."),
    ("07", {"rate": 1.0, "slow_rates": [0.5], "fast": 200.0, "capacity": 100, "trials": 5}, "unstable"),
    ("08", {"order": 1}, "so it is M/M/1, and has no ripple"),
    ("09", {"rates": [2.0], "continue_probs": []}, "| (1, 1) | 0.2500000 |"),
    ("10", {"steps": [1], "subphases": 1, "load": 0.5}, "| deterministic | 1.0000 | 0.7500 |"),
    ("11", {"servers": 1, "mean_wait": 30.0, "seed": 3}, "| mean wait (s) | inf | inf |"),
    ("12", {"lam": 0.99, "phi": 2.0}, "the queue is unstable"),
    ("13", {"lam": 1.0, "mu": 51.0, "backlog": 300}, "in place of 6."),
    ("14", {"days": 2, "variation": 0.0, "wait": 120.0, "target": 0.5}, "the truth is 0."),
    ("15", {"load": 0.2, "sigma": 2.0, "shape": 1.2}, "| exponential | 1.00 | 0.25 |"),
    ("16", {"cameras": 1, "activity": 0.5, "load": 0.75}, "takes $B = 8.0$"),
    ("17", {"load": 0.5, "share": 0.8, "swing": 1.0}, "| Poisson, first come, first served | 1.60 | 1.60 |"),
    ("18", {"scv": 1.0, "calm": 1, "last_load": 0.5}, "| 1 | 0.50 | 1.00 | 0.50 | 0.50 | yes |"),
]


def test_no_chapter_is_left_out():
    assert [find_notebook(name) for name, _, _ in FAR] == all_notebooks()


@pytest.mark.notebook
@pytest.mark.parametrize(("name", "parameters", "said"), FAR, ids=[name for name, _, _ in FAR])
def test_a_chapter_reports_known_values_far_from_its_defaults(name, parameters, said):
    path = find_notebook(name)
    outcome = execute(path.stem, path.read_text(encoding="utf-8"), parameters)
    assert (outcome.error, outcome.warnings, outcome.entries) == (None, [], [])
    cells = nbformat.reads(outcome.files[f"notebooks/{path.name}"].decode(), 4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    shown = "\n".join(output.get("text") or output.data.get("text/markdown", "") for output in outputs)
    assert said in shown
    assert "nan" not in shown.split()
