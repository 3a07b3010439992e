"""Diagnostics for a staffing plan: unusual days in the log, and disagreement with the replay."""

from collections.abc import Iterator
from datetime import UTC, date, timedelta

import numpy as np

from qbdlib.logs.log import Log
from qbdlib.logs.timestamps import OFFSET_CHANGES
from qbdlib.staffing.daily_profile import DAY, WEEKDAYS, DailyCounts, clock_time, weekday_of
from qbdlib.staffing.log_plan import LogPlan

_MIN_RELIABLE_DAYS = 4
_SERVICE_LEVEL_DISAGREEMENT = 0.03  # between the model and the replay, beyond sampling error
# A period is reported if its service level is this far below the target, beyond sampling error.
_PERIOD_SHORTFALL = 0.1
_SURGE_FACTOR = 3  # times the usual count
_NEARLY_EMPTY_FRACTION = 0.03  # of the arrivals of an average day
_MAX_LISTED = 4


def add_diagnostics(plan: LogPlan, log: Log, groups: dict[int | None, DailyCounts]) -> None:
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
    if nearly_empty := [text for days in groups.values() for text in _nearly_empty_days(days, is_dated)]:
        plan.warnings.append(
            f"Some days have almost no arrivals, and lower the averages: {_abridged_list(nearly_empty)}. If "
            "they are stray rows or closed days, leave them out with skip_days=."
        )
    if (dispersion := float(np.mean([days.dispersion() for days in groups.values()]))) > 1:
        plan.notes.append(
            f"From day to day, a period's count has {dispersion:.3g} times the Poisson variance. "
            "The plan allows for that: it meets the target over busy and quiet days together, not on each."
        )
    if (day_count := min(len(days.day_numbers) for days in groups.values())) < _MIN_RELIABLE_DAYS:
        plan.warnings.append(
            f"{'A' if by_weekday else 'The'} plan rests on only {day_count} day{'s' * (day_count > 1)}, "
            "which cannot show how much days differ. Other days may fare worse than the replay of these."
        )
    if is_dated and not by_weekday and groups[None].weekdays_differ():
        plan.warnings.append(_weekday_warning(groups[None]))
    if surges := [text for days in groups.values() for text in _surges(days, is_dated)]:
        plan.warnings.append(
            f"Surges on single days raise the staff: {_abridged_list(surges)}. If they will not recur, leave "
            "those days out with skip_days=."
        )
    plan.warnings.extend(_replay_warnings(plan))


def _abridged_list(texts: list[str]) -> str:
    more = len(texts) - _MAX_LISTED
    return "; ".join(texts[:_MAX_LISTED]) + f"; and {more} more" * (more > 0)


def _weekday_warning(days: DailyCounts) -> str:
    weekdays = weekday_of(days.day_numbers)
    totals = [f"{WEEKDAYS[k][:3]} {days.subset(weekdays == k).means.sum():,.0f}" for k in np.unique(weekdays)]
    return (
        f"The weekdays differ, in their arrivals a day ({', '.join(totals)}) or in when those come, and this "
        "plan pools them. Set by_weekday=True for a plan for each, or weekdays= to choose some."
    )


def _day_name(number: int, is_dated: bool) -> str:
    return str(date(1970, 1, 1) + timedelta(int(number))) if is_dated else f"day {number + 1}"


def _nearly_empty_days(days: DailyCounts, is_dated: bool) -> Iterator[str]:
    totals, expected = days.counts.sum(axis=1), days.covered @ days.means
    for row in np.flatnonzero((totals < _NEARLY_EMPTY_FRACTION * expected) & (expected > 50)):
        yield f"{totals[row]:,.0f} on {_day_name(days.day_numbers[row], is_dated)}"


def _surges(days: DailyCounts, is_dated: bool) -> Iterator[str]:
    if len(days.day_numbers) < _MIN_RELIABLE_DAYS:
        return
    period = DAY / days.counts.shape[1]
    for k, counts in enumerate(days.counts.T):
        others, largest = np.sort(counts)[:-1], counts.max()
        if largest > _SURGE_FACTOR * others.mean() + 30 and largest > 2 * others.max():
            day = _day_name(days.day_numbers[counts.argmax()], is_dated)
            when = f"at {clock_time(k * period)} on {day}"
            yield f"{largest:,.0f} arrivals {when}, against {others.mean():,.0f} on other days"


def _replay_warnings(plan: LogPlan) -> Iterator[str]:
    """Warnings if the replay differs from the model or falls short of the target.

    A difference must exceed four binomial standard errors. The margin is wide because the waiting times of
    successive customers are correlated.
    """
    table, target = plan.summary(), plan.target["service_level"]
    model, replay = plan.service_level["model"], plan.service_level["replay"]
    sampling_error = 4 * np.sqrt(target * (1 - target) / table["logged"].sum())
    if abs(model - replay) > _SERVICE_LEVEL_DISAGREEMENT + sampling_error or replay < target - sampling_error:
        if replay < model:
            cause = (
                "Arrivals may bunch within a period, or long services may come together; try a shorter "
                "period or a higher target."
            )
        else:
            cause = "Arrivals or service times may be more regular than the model's, and the plan generous."
        yield f"The model's service level is {model:.1%}, and the replay gives {replay:.1%}. {cause}"
    margin = _PERIOD_SHORTFALL + 4 * np.sqrt(target * (1 - target) / np.maximum(table["logged"], 1))
    short = table[table["replay"] < target - margin]["replay"].sort_values()
    if len(short):
        named = [f"{' '.join(np.atleast_1d(when))} at {level:.0%}" for when, level in short.items()]
        yield f"In the replay some periods fall well short of the target: {_abridged_list(named)}."
