"""Calling one function many times, in local processes or on a Dask cluster, with a progress bar."""

import os
import platform
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import ExitStack
from importlib.metadata import version
from typing import Any

from qbdlib._checks import as_count
from qbdlib._version import __version__
from qbdlib.errors import QbdError


def versions() -> dict[str, str]:
    own = {"python": platform.python_version(), "qbdlib": __version__}
    return own | {name: version(name) for name in ("numpy", "scipy")}


def run_each(
    function: Callable[..., Any],
    calls: Sequence[dict[str, Any]],
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[int, Any]]:
    """Each call's number with its result, or with the exception that it raised, as they finish."""
    import loky
    from tqdm import tqdm

    count = loky.cpu_count() if workers is None else as_count(workers, "workers")
    if not calls:
        return
    with ExitStack() as stack:
        if scheduler is None:
            threads = os.environ.get("OPENBLAS_NUM_THREADS", "1")
            pool = loky.ProcessPoolExecutor(
                min(count, len(calls)), timeout=60, env={"OPENBLAS_NUM_THREADS": threads}
            )
            stack.callback(pool.shutdown, kill_workers=True)
        else:
            pool = stack.enter_context(_client(scheduler)).get_executor(pure=False)
        futures = {pool.submit(_call, function, call): number for number, call in enumerate(calls)}
        for future in tqdm(as_completed(futures), total=len(futures), leave=False):
            yield futures[future], future.exception() or future.result()


def _call(function: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    return function(**keywords)


def _client(scheduler: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise QbdError("a scheduler needs Dask: install qbdlib with its `cluster` extra") from None
    dask: Any = distributed
    try:
        return dask.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise QbdError(f"cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
