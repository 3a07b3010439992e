"""python -m benchmarks.run [PREFIX...] [--write]: time each workload on one BLAS thread.

The targets are in `workloads` and below. Those that are missed are listed at the end of the run.
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.workloads import GROWTH, ROWS, Row, bursty, coxian, finite_buffer, he_alfa, mean, plain
from qbdlib._files import write_atomically

DOCS = Path(__file__).parents[1] / "docs"
MARK = "<!-- measured -->\n"
MAX_IMPORT_RATIO = 1.3  # to the import of scipy.linalg
MAX_REPRODUCE_SECONDS = 240
LIBRARIES = {
    "line": "LINE",
    "most_queue": "most-queue",
    "ciw": "Ciw",
    "phasedist": "phasedist",
    "dense": "our dense solver",
}


def timed(*calls: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Each call's best time, and its answer. The calls take turns, so a busy machine slows them alike."""
    best, answers, spent, rounds = [np.inf] * len(calls), [None] * len(calls), 0.0, 0
    while spent < (20 if rounds < 5 else 3):
        for i, call in enumerate(calls):
            turn = time.perf_counter()
            while (start := time.perf_counter()) < turn + 0.1:
                answers[i] = call()
                best[i] = min(best[i], time.perf_counter() - start)
            spent += start - turn
        rounds += 1
    return list(zip(best, answers, strict=True))


class Measured(NamedTuple):
    """Markdown for the manual, and a sentence for each target that was missed."""

    text: str
    misses: list[str]


def _beside_peers(name: str, row: Row) -> Measured:
    from benchmarks import peers

    model = row.build()
    calls = [row.ours, *(getattr(peers, peer) for peer in row.peers)]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # some peers print as they work
        (seconds, answer), *others = timed(*(partial(call, model) for call in calls))
    start = f"| {name} | {seconds * 1e3:,.2f} |"
    agreeing = [
        (theirs, peer)
        for peer, (theirs, other) in zip(row.peers, others, strict=True)
        if np.allclose(answer, other, rtol=row.agreement, atol=0)
    ]
    if not agreeing:
        return Measured(f"{start} no peer agrees | |", [f"{name}: no peer agrees"])
    theirs, peer = min(agreeing)
    library = next(title for prefix, title in LIBRARIES.items() if peer.startswith(prefix))
    speedup, misses = theirs / seconds, []
    if speedup < row.times_faster:
        misses.append(
            f"{name}: {speedup:.2f} times as fast as {library}, for a target of {row.times_faster:g}"
        )
    if not row.accurate(model, answer):
        misses.append(f"{name}: the answer is not accurate enough")
    shown = f"**{speedup:.2f}**" if speedup < 1 else f"{speedup:,.2f}"
    return Measured(f"{start} {theirs * 1e3:,.2f} ({library}) | {shown} |", misses)


def _alone(name: str, row: Row) -> Measured:
    [(seconds, _)] = timed(lambda: row.ours(row.build()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    misses = []
    if seconds > row.seconds:
        misses.append(f"{name}: {seconds:.2f} s, for a target of {row.seconds:g} s")
    if peak > row.megabytes:
        misses.append(f"{name}: {peak:.0f} MB, for a target of {row.megabytes:g} MB")
    return Measured(f"| {name} | {seconds * 1e3:,.2f} | {peak:.0f} |", misses)


def measure(name: str) -> Measured:
    row = ROWS[name]
    return _beside_peers(name, row) if row.peers else _alone(name, row)


def ratios() -> Measured:
    def python(code: str, *arguments: str) -> Callable[[], Any]:
        # -I finds the installed package, which has its bytecode as SciPy does, and not the checkout.
        command = [sys.executable, "-I", "-c", code, *arguments]
        return partial(subprocess.run, command, check=True, capture_output=True)

    pairs = {
        name: (lambda large=large: mean(large()), lambda small=small: mean(small()), most)
        for name, (large, small, most) in GROWTH.items()
    } | {
        f"`{code}` over `import scipy.linalg`": (
            python(code),
            python("import scipy.linalg"),
            MAX_IMPORT_RATIO,
        )
        for code in ("import qbdlib", "from qbdlib import Queue")
    }
    lines, misses = ["| times compared | first (ms) | second (ms) | ratio |", "|---|--:|--:|--:|"], []
    for name, (first, second, limit) in pairs.items():
        (a, _), (b, _) = timed(first, second)
        lines.append(f"| {name} | {a * 1e3:,.1f} | {b * 1e3:,.1f} | {a / b:.2f} |")
        if a > limit * b:
            misses.append(f"{name}: {a / b:.2f}, for a target of {limit:g}")
    with tempfile.TemporaryDirectory() as out:
        [(whole, _)] = timed(python("from qbdlib.cli import main; exit(main())", "reproduce", "--out", out))
    if whole > MAX_REPRODUCE_SECONDS:
        misses.append(f"qbdlib reproduce: {whole:.0f} s, for a target of {MAX_REPRODUCE_SECONDS} s")
    return Measured("\n".join([*lines, "", f"`qbdlib reproduce` takes {whole:.0f} s."]), misses)


def accuracy() -> str:
    import qbdlib as qbd
    from benchmarks import peers

    lines = ["| 1 − load | relative error, qbdlib | relative error, LINE's `qsys_mapmc` |", "|---|--:|--:|"]
    for digits in 1, 2, 3, 4, 6, 8:
        load = 1 - 10.0**-digits
        # The mean is load / (1 - s), where s is the smaller root of s^2 - (4 load + 1) s + 4 load^2.
        right = load * (4 * load - 1 + (8 * load + 1) ** 0.5) / (8 * load * (1 - load))
        queue = qbd.Queue(qbd.erlang(2, 2 * load), qbd.exponential(1))
        try:
            theirs = peers.line_mapmc(plain(lambda queue=queue: queue)())
            error = f"{abs(theirs / right - 1):.0e}"
        except ValueError:
            error = "raises an error"
        lines.append(f"| 1e-{digits} | {abs(mean(queue) / right - 1):.0e} | {error} |")
    return "\n".join(lines)


def picture() -> str:
    from qbdlib.display import new_figure, to_svg

    figure, ax = new_figure()
    families = {"MAP/M/n": (bursty, 10 ** np.arange(1, 6)), "E2/Cox3/n": (coxian, [2, 5, 10, 20, 40])}
    families |= {
        "Cox2/Cox2/1/n": (finite_buffer, 10 ** np.arange(1, 10, 2)),
        "He and Alfa, K = n": (he_alfa, [2, 10, 30]),
    }
    for label, (build, sizes) in families.items():
        ax.loglog(sizes, [timed(lambda: mean(build(int(n))))[0][0] for n in sizes], label=label)  # noqa: B023
    ax.set(xlabel="n", ylabel="seconds")
    ax.legend(frameon=False)
    return to_svg(figure)


def sections(rows: dict[str, Measured], growth: str, errors: str) -> str:
    """The part of the manual's page that is measured."""
    compared = [row.text for name, row in rows.items() if ROWS[name].peers]
    alone = [row.text for name, row in rows.items() if not ROWS[name].peers]
    lines = ["", "## Beside the peers", "", "A speed-up in bold is below 1: there the peer is ahead.", ""]
    lines += ["| benchmark | qbdlib (ms) | peer (ms) | speed-up |", "|---|--:|--:|--:|", *compared, ""]
    lines += ["## Benchmarks without a peer", ""]
    lines += ["| benchmark | qbdlib (ms) | peak memory (MB) |", "|---|--:|--:|", *alone, ""]
    lines += ["## Growth with size, and start-up", "", growth, ""]
    lines += ["![Time against the size of the model](performance.svg)", ""]
    lines += ["## Accuracy near load 1", "", "The mean number in the E2/M/1 queue, against its closed form."]
    return "\n".join([*lines, "", errors, ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="run only the rows whose names start so")
    parser.add_argument("--write", action="store_true", help="rewrite the figures in docs/performance.md")
    args = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    os.environ["QBDLIB_PROGRESS"] = "0"
    names = [name for name in ROWS if name.startswith(tuple(args.prefixes) or "")]
    rows, misses = {}, []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, row in zip(names, pool.map(measure, names), strict=True):
            print(row.text, flush=True)
            rows[name] = row
            misses += row.misses
        if not args.prefixes:
            growth, errors = pool.submit(ratios).result(), pool.submit(accuracy).result()
            misses += growth.misses
            print(f"\n{growth.text}\n\n{errors}")
            if args.write:
                write_atomically(DOCS / "performance.svg", pool.submit(picture).result())
                page = DOCS / "performance.md"
                introduction = page.read_text().split(MARK)[0]
                write_atomically(page, introduction + MARK + sections(rows, growth.text, errors))
    print("\nTargets missed:" if misses else "\nEvery target is met.", *misses, sep="\n")


if __name__ == "__main__":
    main()
