"""python -m benchmarks.coverage [RUNS] [KIND ...]: how often a simulation's 95% intervals hold.

The kinds are queue, fluid, multiclass, tandem and time-varying.
"""

import re
import sys
import warnings

import numpy as np
import pandas as pd

import qbdlib as qbd
from benchmarks.coverage_models import MODELS
from qbdlib.simulation.relaxation_time import station_relaxation
from qbdlib.simulation.station import MIN_RELAXATION_TIMES_PER_RUN

# The least length that `simulate` takes, in customers, changes of phase or days.
LEAST = {qbd.FluidQueue: 200, qbd.TimeVaryingQueue: 60}
LEAST_CUSTOMERS = 100
TARGET_WAIT = 0.5  # for the service level of a time-varying queue


def shortest_run(model, options: dict) -> int:
    """The shortest that gives no warning. Except for a `Queue`, it is the round length that one advises."""
    if isinstance(model, qbd.Queue):
        return max(
            int(MIN_RELAXATION_TIMES_PER_RUN * station_relaxation(model).relaxation_time) + 1, LEAST_CUSTOMERS
        )
    length = LEAST.get(type(model), LEAST_CUSTOMERS)
    with warnings.catch_warnings(action="ignore"):
        while doubt := model.simulate(length, **options).doubt:
            length = int(re.search(r"simulate at least ([\d,]+)", doubt)[1].replace(",", ""))
    return length


def estimates(run) -> pd.DataFrame:
    """A row for each measure, with its value and its interval."""
    if isinstance(getattr(run, "queue", None), qbd.TimeVaryingQueue):
        return run.summary(TARGET_WAIT).stack(0)
    return run.summary()


def exact_values(model, options: dict) -> pd.Series:
    """Under the labels of `estimates`."""
    solution = model.solve(**options)
    if isinstance(model, qbd.TimeVaryingQueue):
        return solution.summary(TARGET_WAIT).stack()
    if isinstance(model, qbd.MulticlassQueue | qbd.Tandem):
        parts = solution.classes if isinstance(model, qbd.MulticlassQueue) else solution.stations
        assert all(part.exact for part in parts)
        return pd.concat({k: part.summary()["value"] for k, part in enumerate(parts)})
    return solution.summary()["value"]


def coverage(model, options: dict, exact: pd.Series, length: int, runs: int) -> pd.Series:
    """For each measure that is not 0 by the model's rules, the fraction of runs whose interval holds it."""
    held = []
    for seed in range(runs):
        table = estimates(model.simulate(length, seed, **options))
        values = exact.reindex(table.index, fill_value=0)  # a summary leaves out what the rules exclude
        is_exact = np.isclose(table["value"], values, rtol=1e-9, atol=0)
        held.append((is_exact | ((table["low"] <= values) & (values <= table["high"])))[values > 0])
    return pd.concat(held, axis=1).mean(axis=1)


def main() -> None:
    runs = int(sys.argv[1]) if sys.argv[1:] else 400
    warnings.simplefilter("ignore", qbd.AccuracyWarning)  # a run that warns counts like any other
    for kind in sys.argv[2:] or MODELS:
        print(f"\n| {kind} | shortest run | mean | worst | ten times longer: mean | worst |")
        print("|---|--:|--:|--:|--:|--:|")
        for name, model in MODELS[kind].items():
            options = {"start": "periodic"} if "periodic" in name else {}
            shortest, exact = shortest_run(model, options), exact_values(model, options)
            found = [coverage(model, options, exact, length, runs) for length in (shortest, 10 * shortest)]
            shown = " | ".join(f"{shares.mean():.0%} | {shares.min():.0%}" for shares in found)
            print(f"| {name} | {shortest:,} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
