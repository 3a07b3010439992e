"""Time limits, dead workers and signals, on this machine and on Dask."""

import ctypes
import itertools
import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import cloudpickle
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, get_worker
from small_notebooks import RECORD, write_notebook

import qbdlib as qbd
from qbdlib._parallel.calls import Reply, pack, unpack
from qbdlib._parallel.local import Worker
from qbdlib.cli import main

PROGRAM = """import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
from qbdlib.cli import main
sys.exit(main(sys.argv[1:]))"""
# It holds the GIL in C, as a long computation does, but leaves the processor to other tests.
HANG = "import ctypes; ctypes.PyDLL(None).sleep(600)"
# At x = 2 it leaves a detached child, and then hangs, ignoring SIGINT.
STUCK = f"""{RECORD}
import os, signal, subprocess
record(dict(y=x))
if x == 2:
    child = subprocess.check_output("sleep 600 >/dev/null 2>&1 & echo $!", shell=True, start_new_session=True)
    with open("pids.part", "w") as file:
        print(os.getppid(), os.getpid(), int(child), file=file)
    os.rename("pids.part", "pids")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    {HANG}"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # so that workers need not import Dask
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def new_cluster(workers=1):
    return LocalCluster(
        n_workers=workers, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


@pytest.fixture(scope="module")
def cluster():
    with new_cluster() as cluster:
        yield cluster


@pytest.fixture(params=["local", "dask"])
def scheduler(request):
    return request.getfixturevalue("cluster").scheduler_address if request.param == "dask" else None


def batch_command(grid, scheduler, *options):
    Path("grid.yaml").write_text(grid)
    place = ["--scheduler", scheduler] if scheduler else ["--workers", "2"]
    return ["batch", "n.ipynb", "grid.yaml", "--out", "out", "--cwd", ".", *place, *options]


def eventually(condition):
    deadline = time.monotonic() + 120
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def stuck_pids():
    """The worker, the kernel and the kernel's child."""
    return list(map(int, Path("pids").read_text().split()))


def start_until_stuck(scheduler):
    """The command's process, once one point is done and the other is stuck."""
    write_notebook("n.ipynb", "x = 1", STUCK)
    with open("errors.txt", "w") as errors:
        command = [sys.executable, "-c", PROGRAM, *batch_command("x: [1, 2]", scheduler)]
        process = subprocess.Popen(command, stderr=errors)

    def is_stuck():
        return Path("pids").exists() and any(Path("out").glob("points/*.json"))

    eventually(lambda: is_stuck() or process.poll() is not None)
    assert is_stuck(), error_lines()
    return process


def error_lines():
    """What the command printed, without its progress bar."""
    pieces = Path("errors.txt").read_text().splitlines()
    return [piece for piece in pieces if piece.strip() and "%|" not in piece]


@pytest.mark.notebook
def test_a_timeout_fails_one_point_and_ends_its_processes(scheduler):
    write_notebook("n.ipynb", "x = 1", STUCK)
    assert main(batch_command("x: [2, 1]", scheduler, "--timeout", "5")) == 1
    table = pd.read_csv("out/results.csv")
    assert table.status.tolist() == ["failed", "ok"]
    assert table.error[0] == "n failed in cell In [3]: timed out after 5 s"
    assert Path("out", table.notebook[0]).exists()
    assert all(map(is_gone, stuck_pids()[1:]))


@pytest.mark.notebook
def test_a_timeout_is_for_all_the_cells_together(capsys):
    write_notebook("n.ipynb", "import time", *["time.sleep(0.5)"] * 20)
    assert main(["reproduce", "n.ipynb", "--timeout", "1"]) == 1
    assert "timed out after 1 s" in capsys.readouterr().err


@pytest.mark.notebook
def test_a_dead_kernel_or_worker_fails_only_one_point(scheduler):
    code = f"import os\nif x == 1: os._exit(1)\nif x == 2: os.kill(os.getppid(), 9); {HANG}"
    write_notebook("n.ipynb", "x = 1", code)
    assert main(batch_command("x: [1, 2, 3, 4]", scheduler)) == 1
    table = pd.read_csv("out/results.csv")
    assert table.status.tolist() == ["failed", "failed", "ok", "ok"]
    assert "the kernel died" in table.error[0]
    assert "signal 9" in table.error[1]


@pytest.mark.notebook
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGKILL])
def test_a_signal_to_the_command_alone_leaves_no_process(stop):
    process = start_until_stuck(None)
    descendants = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
    process.send_signal(stop)
    status = process.wait()
    if stop != signal.SIGKILL:
        assert status == 128 + stop
        assert all(map(is_gone, stuck_pids()))
        assert pd.read_csv("out/results.csv").status.tolist() == ["ok", "pending"]
        assert len(error_lines()) == 1
    assert eventually(lambda: all(map(is_gone, descendants + stuck_pids())))


@pytest.mark.notebook
def test_a_stopped_command_leaves_no_kernel_on_the_cluster(cluster):
    process = start_until_stuck(cluster.scheduler_address)
    process.terminate()
    assert process.wait() == 143
    assert eventually(lambda: all(map(is_gone, stuck_pids())))


@pytest.fixture
def mortal_cluster():
    """The address of a cluster, and its two processes."""

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host=127.0.0.1", "--scheduler-file=dask.json"]
        return subprocess.Popen([*command, "--no-dashboard", "--dashboard-address=127.0.0.1:0"])

    processes = {
        "scheduler": start("scheduler", "--port=0"),
        "worker": start("worker", "--no-nanny", "--nthreads=2"),
    }
    try:
        with Client(scheduler_file="dask.json", timeout=120, set_as_default=False) as client:
            client.wait_for_workers(1, 120)
            address = client.scheduler.address
        yield address, processes
    finally:
        for process in processes.values():
            process.kill()
            process.wait()


@pytest.mark.notebook
@pytest.mark.parametrize(("victim", "message"), [("scheduler", "lost the Dask"), ("worker", "no workers")])
def test_a_dying_cluster_gives_a_one_line_error_and_keeps_finished_points(
    monkeypatch, mortal_cluster, victim, message
):
    monkeypatch.setenv("QBDLIB_WORKER_WAIT", "1")
    address, processes = mortal_cluster
    process = start_until_stuck(address)
    processes[victim].kill()
    assert process.wait(120) == 2
    (line,) = error_lines()
    assert message in line
    assert pd.read_csv("out/results.csv").status.tolist() == ["ok", "pending"]
    assert eventually(lambda: all(map(is_gone, stuck_pids())))


def test_a_scheduler_without_workers_is_an_error(monkeypatch):
    monkeypatch.setenv("QBDLIB_WORKER_WAIT", "0.5")
    with new_cluster(0) as cluster, pytest.raises(qbd.QbdError, match="no workers"):
        qbd.sweep(lambda x: x, x=[1], scheduler=cluster.scheduler_address)


def misbehave(how):
    match how:
        case "_exit":
            os._exit(3)
        case "segfault":
            ctypes.string_at(0)
        case "exit":
            sys.exit(4)
        case "stuck":
            exec(HANG)
        case "unpicklable":
            return (x for x in "")
    return 1


def test_a_sweep_loses_only_the_points_that_misbehave(scheduler):
    errors = {
        "_exit": "exit status 3",
        "segfault": "signal 11",
        "exit": "SystemExit: 4",
        "stuck": "timed out after 3 s",
        "unpicklable": "cannot pickle",
    }
    hows = [how for bad in errors for how in (bad, "fine")]
    with pytest.warns(UserWarning, match="5 of 10 points failed"):
        frame = qbd.sweep(misbehave, how=hows, timeout=3, workers=2, scheduler=scheduler)
    assert frame.result[1::2].tolist() == [1] * 5
    assert all(expected in error for expected, error in zip(errors.values(), frame.error[::2], strict=True))


def test_a_worker_that_dies_between_calls_is_restarted():
    worker = Worker()
    try:
        first = unpack(worker.call(pack(os.getpid, {}), None, lambda: False)).value
        os.kill(first, signal.SIGKILL)
        second = unpack(worker.call(pack(os.getpid, {}), None, lambda: False))
    finally:
        worker.close()
    assert second.error is None
    assert second.value != first


def test_a_function_may_ask_dask_for_its_worker(cluster):
    frame = qbd.sweep(lambda x: get_worker().name, x=[1], scheduler=cluster.scheduler_address)
    assert frame.result.tolist() == [0]


def test_a_sweep_passes_on_the_warning_of_every_point(scheduler):
    def rough(x):
        if x:
            warnings.warn("poor", qbd.AccuracyWarning, stacklevel=1)

    with pytest.warns(qbd.AccuracyWarning, match=r"poor \(at 3 of 4 points"):
        frame = qbd.sweep(rough, x=range(4), workers=1, scheduler=scheduler)
    assert frame.warning.fillna("").tolist() == ["", *["AccuracyWarning: poor"] * 3]


def test_clashing_column_names_of_a_sweep_are_prefixed():
    with pytest.warns(UserWarning, match="`run_error`"):
        frame = qbd.sweep(lambda timeout: {"error": 1 / timeout, "timeout": 7}, timeout=[2, 0], workers=1)
    assert frame.loc[0, ["timeout", "error", "result_timeout"]].tolist() == [2, 0.5, 7]
    assert frame.run_error[1].startswith("ZeroDivisionError")


@pytest.mark.parametrize(
    "grid", [{"a": range(10**30)}, {"a": itertools.count()}, dict.fromkeys("abc", range(1000))]
)
def test_a_sweep_past_the_limit_is_rejected(grid):
    with pytest.raises(qbd.InvalidModelError, match="limit of 1,000,000"):
        qbd.sweep(lambda **point: 0, **grid)


def test_a_sweep_keeps_its_finished_points_when_the_cluster_is_lost(monkeypatch):
    def run_each(*_):
        yield 1, Reply(5)
        raise qbd.QbdError("lost the Dask scheduler")

    monkeypatch.setattr("qbdlib._parallel.run_each", run_each)
    with pytest.warns(UserWarning, match="lost the Dask|1 of 2 points failed"):
        frame = qbd.sweep(lambda x: x, x=[4, 5])
    assert (frame.result[1], frame.error[0]) == (5, "not finished: lost the Dask scheduler")
