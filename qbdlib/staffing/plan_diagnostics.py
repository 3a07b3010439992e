"""Diagnostics for a staffing plan: unusual days in the log, and disagreement with the replay."""

from collections.abc import Iterator
from datetime import UTC, date, timedelta

import numpy as np

from qbdlib.logs.log import Log
from qbdlib.logs.timestamps import OFFSET_CHANGES
from qbdlib.staffing.daily_profile import DAY, WEEKDAYS, Days, clock_time, weekday_of
from qbdlib.staffing.log_plan import LogPlan

_FEW_DAYS = 4
_APART = 0.03  # between the model and the replay, beyond sampling error
# Of a period's service level below the target, beyond sampling error.
_WELL_SHORT = 0.1
_SURGE = 3  # times the usual count
_NEXT_TO_NONE = 0.03  # of the arrivals of an average day
_MOST_NAMED = 4


def add_to(plan: LogPlan, log: Log, groups: dict[int | None, Days]) -> None:
    """Append notes and warnings to `plan`.

    `groups` maps each weekday to the days behind its plan, or None to all the days if they are pooled.
    """
    is_dated, by_weekday = log.start is not None, None not in groups
    if not is_dated and log.clock is None:
        plan.warnings.append("The log has no clock times, so its first arrival is taken to be at 00:00.")
    elif log.start is not None and log.start.tzinfo is UTC:
        plan.notes.append("Clock times are in UTC; timezone= sets another zone.")
    if OFFSET_CHANGES in plan.notes:  # the later days would seem to begin an hour early or late
        plan.notes.remove(OFFSET_CHANGES)
        plan.warnings.append(OFFSET_CHANGES)
    if nearly_empty := [text for days in groups.values() for text in _nearly_empty(days, is_dated)]:
        plan.warnings.append(
            f"Some days have almost no arrivals, and lower the averages: {_some(nearly_empty)}. If they are "
            "stray rows or closed days, leave them out with skip_days=."
        )
    if (dispersion := float(np.mean([days.dispersion() for days in groups.values()]))) > 1:
        plan.notes.append(
            f"From day to day, a period's count has {dispersion:.3g} times the Poisson variance. "
            "The plan allows for that: it meets the target over busy and quiet days together, not on each."
        )
    if (day_count := min(len(days.numbers) for days in groups.values())) < _FEW_DAYS:
        plan.warnings.append(
            f"{'A' if by_weekday else 'The'} plan rests on only {day_count} day{'s' * (day_count > 1)}, "
            "which cannot show how much days differ. Other days may fare worse than the replay of these."
        )
    if is_dated and not by_weekday and groups[None].weekdays_differ():
        plan.warnings.append(_of_weekdays(groups[None]))
    if surges := [text for days in groups.values() for text in _surges(days, is_dated)]:
        plan.warnings.append(
            f"Surges on single days raise the staff: {_some(surges)}. If they will not recur, leave those "
            "days out with skip_days=."
        )
    plan.warnings.extend(_of_replay(plan))


def _some(texts: list[str]) -> str:
    more = len(texts) - _MOST_NAMED
    return "; ".join(texts[:_MOST_NAMED]) + f"; and {more} more" * (more > 0)


def _of_weekdays(days: Days) -> str:
    weekdays = weekday_of(days.numbers)
    totals = [f"{WEEKDAYS[k][:3]} {days.chosen(weekdays == k).means.sum():,.0f}" for k in np.unique(weekdays)]
    return (
        f"The weekdays differ, in their arrivals a day ({', '.join(totals)}) or in when those come, and this "
        "plan pools them. Set by_weekday=True for a plan for each, or weekdays= to choose some."
    )


def _named(number: int, is_dated: bool) -> str:
    return str(date(1970, 1, 1) + timedelta(int(number))) if is_dated else f"day {number + 1}"


def _nearly_empty(days: Days, is_dated: bool) -> Iterator[str]:
    totals, expected = days.counts.sum(axis=1), days.covered @ days.means
    for row in np.flatnonzero((totals < _NEXT_TO_NONE * expected) & (expected > 50)):
        yield f"{totals[row]:,.0f} on {_named(days.numbers[row], is_dated)}"


def _surges(days: Days, is_dated: bool) -> Iterator[str]:
    if len(days.numbers) < _FEW_DAYS:
        return
    period = DAY / days.counts.shape[1]
    for k, counts in enumerate(days.counts.T):
        others, largest = np.sort(counts)[:-1], counts.max()
        if largest > _SURGE * others.mean() + 30 and largest > 2 * others.max():
            day = _named(days.numbers[counts.argmax()], is_dated)
            when = f"at {clock_time(k * period)} on {day}"
            yield f"{largest:,.0f} arrivals {when}, against {others.mean():,.0f} on other days"


def _of_replay(plan: LogPlan) -> Iterator[str]:
    """Warnings if the replay differs from the model or falls short of the target.

    A difference must exceed four binomial standard errors. The margin is wide because the waiting times of
    successive customers are correlated.
    """
    table, target = plan.summary(), plan.target["service_level"]
    model, replay = plan.service_level["model"], plan.service_level["replay"]
    sampling_error = 4 * np.sqrt(target * (1 - target) / table["logged"].sum())
    if abs(model - replay) > _APART + sampling_error or replay < target - sampling_error:
        cause = (
            "Arrivals may bunch within a period, or long services may come together; try a shorter period "
            "or a higher target."
            if replay < model
            else "Arrivals or service times may be more regular than the model's, and the plan generous."
        )
        yield f"The model's service level is {model:.1%}, and the replay gives {replay:.1%}. {cause}"
    margin = _WELL_SHORT + 4 * np.sqrt(target * (1 - target) / np.maximum(table["logged"], 1))
    short = table[table["replay"] < target - margin]["replay"].sort_values()
    if len(short):
        named = [f"{' '.join(np.atleast_1d(when))} at {level:.0%}" for when, level in short.items()]
        yield f"In the replay some periods fall well short of the target: {_some(named)}."
