"""python -m benchmarks.run [PREFIX...] [--write]: time each workload on one BLAS thread."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.workloads import ROWS, bursty, coxian, mean, room, slotted
from qbdlib._files import write_whole

DOCS = Path(__file__).parents[1] / "docs"
MARK = "<!-- measured -->\n"


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The best of as many runs as start within a second, and of two if a run takes under five."""
    times: list[float] = []
    while sum(times) < (5 if len(times) == 1 else 1):
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return min(times), answer


def measure(name: str) -> str:
    row = ROWS[name]
    seconds, answer = timed(lambda: row.ours(row.build()))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    targets = [
        f"{limit:g} {unit}" for limit, unit in [(row.seconds, "s"), (row.megabytes, "MB")] if limit < np.inf
    ]
    met, compared = seconds <= row.seconds and megabytes <= row.megabytes, " | "
    if row.peer:
        from benchmarks import peers

        model = row.build()
        theirs, other = timed(lambda: getattr(peers, row.peer)(model))
        targets, met = [f"{row.times_faster:g}×"], theirs >= row.times_faster * seconds
        compared = f"{theirs * 1e3:,.1f} | {theirs / seconds:,.1f}×"
        if not np.allclose(answer, other, rtol=row.agreement, atol=0):
            met, compared = False, f"disagrees: {np.sum(other):.9g} for {np.sum(answer):.9g} | "
    verdict = f"{', '.join(targets)}: {'met' if met else '**missed**'}" if targets else ""
    return f"| {name} | {seconds * 1e3:,.1f} | {megabytes:.0f} | {compared} | {verdict} |"


def commands() -> str:
    def seconds(*arguments: str) -> float:
        return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))[0]

    ours, theirs = (
        min(seconds("-c", f"import {name}") for _ in range(3)) for name in ("qbdlib", "scipy.linalg")
    )
    with tempfile.TemporaryDirectory() as out:
        whole = seconds(
            "-c", "import sys, qbdlib.cli; sys.exit(qbdlib.cli.main())", "reproduce", "--out", out
        )
    word = {True: "met", False: "**missed**"}
    return (
        f"`import qbdlib` takes {ours / theirs:.2f} times as long as `import scipy.linalg` "
        f"(1.3: {word[ours <= 1.3 * theirs]}). "
        f"`qbdlib reproduce` takes {whole:.0f} s (120 s: {word[whole <= 120]})."
    )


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
            theirs = peers.qsys_mapmc(*peers.matrices(queue.arrivals), 1.0, 1).meanQueueLength
            error = f"{abs(theirs / right - 1):.0e}"
        except ValueError:
            error = "raises an error"
        lines.append(f"| 1e-{digits} | {abs(mean(queue) / right - 1):.0e} | {error} |")
    return "\n".join(lines)


def picture() -> str:
    from qbdlib._plotting import new_figure, to_svg

    figure, ax = new_figure()
    families = {"MAP/M/n": (bursty, 10 ** np.arange(1, 6)), "E2/Cox3/n": (coxian, [2, 5, 10, 20])}
    families |= {
        "Cox2/Cox2/1/n": (room, 10 ** np.arange(1, 10, 2)),
        "He and Alfa, K = n": (slotted, [2, 10, 30]),
    }
    for label, (build, sizes) in families.items():
        ax.loglog(sizes, [timed(lambda: mean(build(int(n))))[0] for n in sizes], label=label)  # noqa: B023
    ax.set(xlabel="n", ylabel="seconds")
    ax.legend(frameon=False)
    return to_svg(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="run only the rows whose names start so")
    parser.add_argument("--write", action="store_true", help="rewrite the figures in docs/performance.md")
    args = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    lines = ["| workload | qbdlib (ms) | peak MB | peer (ms) | ratio | target |", "|---|--:|--:|--:|--:|---|"]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for line in pool.map(measure, [name for name in ROWS if name.startswith(tuple(args.prefixes) or "")]):
            print(line, flush=True)
            lines.append(line)
        if args.prefixes:
            return
        rest = f"{commands()}\n\n![Cost against size](performance.svg)\n\n{pool.submit(accuracy).result()}\n"
        print(rest)
        if args.write:
            write_whole(DOCS / "performance.svg", pool.submit(picture).result())
            page = DOCS / "performance.md"
            write_whole(
                page, page.read_text().split(MARK)[0] + MARK + "\n" + "\n".join(lines) + "\n\n" + rest
            )


if __name__ == "__main__":
    main()
