"""Calling one function many times, in local processes or on a Dask cluster, with a progress bar.

A new worker imports this package before it can ignore Ctrl-C, so nothing heavy is imported at the top.
"""

import platform
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

from qbdlib._parallel.calls import Reply, unpack
from qbdlib._version import __version__


def versions() -> dict[str, str]:
    from importlib.metadata import version

    own = {"python": platform.python_version(), "qbdlib": __version__}
    return own | {name: version(name) for name in ("numpy", "scipy")}


def run_each(
    function: Callable[..., Any],
    calls: Sequence[dict[str, Any]],
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
) -> Generator[tuple[int, Reply], None, None]:
    """Yield each call's index and reply as it finishes. Closing the generator ends the run's processes.

    A call that raises, kills its process or takes more than `timeout` seconds does not affect the others.
    """
    import loky
    from tqdm import tqdm

    from qbdlib._checks import as_count
    from qbdlib._parallel.cluster import run_on_cluster
    from qbdlib._parallel.local import run_locally
    from qbdlib._progress import is_silenced

    count = loky.cpu_count() if workers is None else as_count(workers, "workers")
    if not calls:
        return
    if scheduler is None:
        replies = run_locally(function, calls, count, timeout)
    else:
        replies = run_on_cluster(function, calls, scheduler, timeout)
    with tqdm(total=len(calls), leave=False, disable=is_silenced()) as bar, closing(replies):
        for number, reply in replies:
            bar.update()
            yield number, unpack(reply)
