"""The result of `plan_from_log`, as a table, a dict, a text report and a figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qbdlib._base import Public
from qbdlib.staffing.plan_search import Targets
from qbdlib.staffing.report import METHODS, format_remarks

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LABELS = "weekday", "start"
_COLUMNS = (
    *("arrivals", "mean_service", "servers", "scheduled", "service_level", "replay", "erlang_c"),
    *("abandonment", "occupancy", "erlang_c_servers", "erlang_c_replay", "logged"),
)


class LogPlan(Public):
    """A staffing plan for a log, as returned by `plan_from_log`.

    Attributes
    ----------
    servers : array of int
        The number of servers, for each row of `summary()`.
    service_level : dict
        The service level over the whole log, by "model", "replay" and "erlang_c".
    target : dict
    notes, warnings : list of str

    Examples
    --------
    >>> import qbdlib as qbd
    >>> from qbdlib.staffing.synthetic import synthetic_calls
    >>> log = qbd.read_log(synthetic_calls(days=1), abandoned="outcome=gave up")
    >>> qbd.plan_from_log(log, 7200, wait=20, service_level=0.8).service_level["model"] > 0.8
    True
    """

    def __init__(
        self,
        columns: dict[str, NDArray[Any]],
        facts: dict[str, Any],
        targets: Targets,
        notes: list[str],
        warnings: list[str],
    ) -> None:
        self._columns = {name: columns[name] for name in (*_LABELS, *_COLUMNS) if name in columns}
        self._facts, self.notes, self.warnings = facts, notes, warnings
        self.servers = columns["servers"]
        self.target = {name: value for name, value in targets._asdict().items() if value is not None}
        by_method = {"model": "service_level", "replay": "replay", "erlang_c": "erlang_c"}
        self.service_level = {method: self._mean_over_arrivals(name) for method, name in by_method.items()}

    def _mean_over_arrivals(self, name: str) -> float:
        return float(np.average(self._columns[name], weights=self._columns["logged"]))

    def _server_hours(self, name: str) -> float:
        return float(self._columns[name].sum() * self._facts["period"] / 3600)

    def summary(self) -> "pd.DataFrame":
        """A row for each period, with the columns of the command's CSV.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> from qbdlib.staffing.synthetic import synthetic_calls
        >>> log = qbd.read_log(synthetic_calls(days=1), abandoned="outcome=gave up")
        >>> qbd.plan_from_log(log, 7200, wait=20, service_level=0.8).summary().columns[:3].tolist()
        ['arrivals', 'mean_service', 'servers']
        """
        import pandas as pd

        return pd.DataFrame(self._columns).set_index([name for name in _LABELS if name in self._columns])

    def to_dict(self) -> dict[str, Any]:
        """The plan as a dict that can be written as JSON.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> from qbdlib.staffing.synthetic import synthetic_calls
        >>> log = qbd.read_log(synthetic_calls(days=1), abandoned="outcome=gave up")
        >>> qbd.plan_from_log(log, 7200, wait=20, service_level=0.8).to_dict()["periods"][0]["start"]
        '08:00'
        """
        rows = zip(*(column.tolist() for column in self._columns.values()), strict=True)
        return {
            "format": 1,
            **self._facts,
            "target": self.target,
            "service_level": self.service_level,
            "server_hours": self._server_hours("servers"),
            "erlang_c_plan": {
                "server_hours": self._server_hours("erlang_c_servers"),
                "replay": self._mean_over_arrivals("erlang_c_replay"),
            },
            "periods": [dict(zip(self._columns, row, strict=True)) for row in rows],
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def plot(self) -> "Figure":
        """Plot the servers in each period, and the service level by the model, the replay and Erlang C.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> from qbdlib.staffing.synthetic import synthetic_calls
        >>> log = qbd.read_log(synthetic_calls(days=1), abandoned="outcome=gave up")
        >>> figure = qbd.plan_from_log(log, 7200, wait=20, service_level=0.8).plot()
        """
        from qbdlib.display.transient import plan_figure

        return plan_figure(self.summary().reset_index(), self._facts["period"], self.target)

    def _table_lines(self) -> list[str]:
        columns, facts = self._columns, self._facts
        shown = {"weekday": ("weekday", "{}")} if "weekday" in columns else {}
        shown |= {
            "start": ("start", "{}"),
            "arrivals": ("arrivals", "{:,.1f}"),
            "servers": ("servers", "{:,}"),
        }
        if facts["shrinkage"]:
            shown["scheduled"] = "scheduled", "{:,}"
        shown |= {"service_level": ("model", "{:.1%}"), "replay": ("replay", "{:.1%}")}
        shown["erlang_c"] = METHODS["erlang_c"], "{:.1%}"
        if facts["mean_patience"]:
            shown["abandonment"] = "abandon", "{:.1%}"
        shown["occupancy"] = "busy", "{:.0%}"
        cells = []
        for name, (title, form) in shown.items():
            texts = [form.format(value) for value in columns[name].tolist()]
            if "%" in form:
                texts = [text if seen else "-" for text, seen in zip(texts, columns["logged"], strict=True)]
            width = max(map(len, [title, *texts]))
            align = str.ljust if name in _LABELS else str.rjust
            cells.append([align(text, width) for text in [title, *texts]])
        return ["  ".join(row) for row in zip(*cells, strict=True)]

    def __repr__(self) -> str:
        facts, levels = self._facts, self.service_level
        patience = f", mean patience {facts['mean_patience']:.4g} s" if facts["mean_patience"] else ""
        span = "a week" if "weekday" in self._columns else "a day"
        lines = [
            f"{facts['arrivals']:,} arrivals on {facts['days']:,} day{'s' * (facts['days'] > 1)}; "
            f"mean service {facts['mean_service']:.4g} s{patience}.",
            f"Target: {100 * self.target['service_level']:g}% served within {self.target['wait']:g} s. "
            "Model, replay and Erlang C give that service level.",
            "",
            *self._table_lines(),
        ]
        totals = (
            f"The plan takes {self._server_hours('servers'):,.6g} server hours {span}. It serves "
            f"{levels['model']:.1%} in time by the model, {levels['replay']:.1%} in the replay, and "
            f"{levels['erlang_c']:.1%} by Erlang C. Erlang C's own plan takes "
            f"{self._server_hours('erlang_c_servers'):,.6g} hours, and serves "
            f"{self._mean_over_arrivals('erlang_c_replay'):.1%} in the replay."
        )
        return "\n".join(lines + format_remarks([totals, *self.notes], self.warnings))
