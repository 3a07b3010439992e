"""The Jupyter kernel of one run: its interpreter, its time limit, and the cleanup of its processes."""

import sys
import threading
from contextlib import suppress
from pathlib import Path
from queue import Empty
from typing import Any

from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from qbdlib._parallel.cleanup import end_marked, new_mark
from qbdlib.compendium.running.cells import INJECTED, PARAMETERS, Computed, declared, literal, tagged

# A computed parameter may be a whole data set, of which the record needs only the start.
_MAX_VALUE_LENGTH = 10_000


class Kernel:
    """Gives papermill its `options`, and follows the run through nbclient's hooks.

    Attributes
    ----------
    notebook
        The notebook as far as it has run; None until the kernel is ready.
    cell_number
        The execution count of the cell that began last.
    computed
        The values that the parameters with a computed default had in this run.
    timed_out
        Whether the cells took more than `timeout` seconds in all, and the kernel was killed for it.
    """

    def __init__(self, environment: dict[str, str], scratch: Path, timeout: float | None) -> None:
        self.notebook: Any = None
        self.cell_number = 0
        self.computed: dict[str, Any] = {}
        self.timed_out = False
        self._mark = new_mark()
        self._environment = environment | {self._mark: "1"}
        self._scratch = scratch
        self._client: Any = None
        seconds = min(timeout or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX)
        self._timer = threading.Timer(seconds, self._expire)
        self._timer.daemon = True

    def options(self) -> dict[str, Any]:
        return {
            "kernel_name": "python3",
            "language": "python",
            "kernel_manager_class": self._manager(),
            "extra_arguments": ["--log-level=CRITICAL", "--HistoryManager.hist_file=:memory:"],
            "on_notebook_start": self._on_start,
            "on_cell_execute": self._before_cell,
            "on_cell_executed": self._after_cell,
        }

    def close(self) -> None:
        self._timer.cancel()
        end_marked(self._mark)

    def _expire(self) -> None:
        """Kill the kernel: a cell can ignore an interrupt, and C code never sees one."""
        self.timed_out = True
        end_marked(self._mark)

    def _manager(self) -> type:
        """A manager that starts this very interpreter, whatever kernels are registered on the machine."""
        command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        kernel = self

        class Specs(KernelSpecManager):
            def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
                return KernelSpec(argv=command, env=kernel._environment)

        class Manager(AsyncKernelManager):
            def __init__(self, **options: Any) -> None:
                super().__init__(**options | {"kernel_spec_manager": Specs()})
                self.connection_file = str(kernel._scratch / "kernel.json")

            def client(self, **options: Any) -> Any:
                kernel._client = super().client(**options)
                return kernel._client

            def shutdown_kernel(self, now: bool = False, restart: bool = False) -> Any:
                kernel._timer.cancel()
                return super().shutdown_kernel(now, restart)

        return Manager

    def _on_start(self, notebook: Any) -> None:
        self.notebook = notebook
        self._timer.start()

    def _sets_parameters(self, cell: Any) -> bool:
        setters = tagged(self.notebook, PARAMETERS) + tagged(self.notebook, INJECTED)
        return any(cell is setter for setter in setters)

    def _before_cell(self, cell: Any, **_: Any) -> None:
        self.cell_number += 1
        if self._sets_parameters(cell):
            self.computed = {}  # if this cell fails, the earlier values are not the run's

    async def _after_cell(self, cell: Any, execute_reply: Any, **_: Any) -> None:
        """Ask for the computed parameters, silently, after each cell that may set them."""
        if not self._sets_parameters(cell) or execute_reply["content"]["status"] != "ok":
            return
        names = [name for name, item in declared(self.notebook).items() if isinstance(item.default, Computed)]
        if not names:
            return
        expressions = {name: f"repr({name})[:{_MAX_VALUE_LENGTH}]" for name in names}
        request_id = self._client.execute("", silent=True, store_history=False, user_expressions=expressions)
        for name, answer in (await self._answers(request_id)).items():
            if answer["status"] == "ok":
                shown = literal(answer["data"]["text/plain"], "")
                self.computed[name] = literal(shown, shown)

    async def _answers(self, request_id: str) -> dict[str, Any]:
        """The values in the reply to this request; none if the kernel dies first."""
        while await self._client.is_alive():
            with suppress(Empty):
                reply = await self._client.get_shell_msg(timeout=1)
                if reply["parent_header"].get("msg_id") == request_id:
                    return dict(reply["content"].get("user_expressions", {}))
        return {}
