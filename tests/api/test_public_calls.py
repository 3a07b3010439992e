"""Slow public calls show a progress bar, and errors and warnings refer to the user's code."""

import functools
import inspect
import io
import sys
import time

import pytest
import stored_release
from ipykernel.iostream import OutStream

import qbdlib as qbd
from qbdlib import _progress, display
from qbdlib._base import IMPLICIT_CALLS, Public
from qbdlib.chains.transient.passage_moments import PassageMoments
from website.reference import returned_classes

P, E = qbd.poisson, qbd.exponential
EXPORTED = {name: getattr(module, name) for module in (qbd, display) for name in module.__all__}
PLAIN_DATA = {"Estimate", "Log"}  # a tuple and a record, which compute nothing


def with_subclasses(cls):
    return {cls}.union(*map(with_subclasses, cls.__subclasses__()))


def classes_that_users_hold():
    stored = stored_release.load()
    groups = "distributions", "processes", "models", "used", "simulations", "reports"
    held = {type(thing) for group in groups for thing in stored[group].values()}
    exported = {cls for cls in EXPORTED.values() if inspect.isclass(cls) and not issubclass(cls, Exception)}
    found = held | exported | set(returned_classes()) | with_subclasses(Public)
    return [cls for cls in found if cls.__name__ not in PLAIN_DATA and cls.__module__.startswith("qbdlib")]


def function_of(member):
    for kind, attribute in (property, "fget"), (functools.cached_property, "func"), (classmethod, "__func__"):
        if isinstance(member, kind):
            return getattr(member, attribute)
    return member.__func__ if isinstance(member, staticmethod) else member


def test_every_public_method_and_property_has_a_progress_bar():
    unwatched = []
    for cls in classes_that_users_hold():
        assert issubclass(cls, Public), cls
        for name in dir(cls):
            function = function_of(inspect.getattr_static(cls, name))
            is_public = not name.startswith("_") or name in IMPLICIT_CALLS
            if is_public and inspect.isfunction(function) and not hasattr(function, "progress_label"):
                unwatched.append(f"{cls.__name__}.{name}")
    assert unwatched == ["Analysis.__init__"]  # which a dataclass generates, and which only stores


def test_every_exported_function_has_a_progress_bar():
    functions = {name: thing for name, thing in EXPORTED.items() if inspect.isfunction(thing)}
    unwatched = [name for name, function in functions.items() if not hasattr(function, "progress_label")]
    assert unwatched == ["sweep"]  # which has a bar of its own


@pytest.mark.parametrize("ask", [lambda queue: queue.time_to_reach(6), lambda queue: queue.busy_period])
def test_the_mean_of_a_first_passage_time_shows_a_bar(monkeypatch, capsys, ask):
    passage = ask(qbd.Queue(P(1), qbd.erlang(3, 3), 2))
    monkeypatch.setenv("QBDLIB_PROGRESS", "1")
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    outcome, shown = PassageMoments.outcome, []

    def slow_outcome(*arguments):
        """Stands for long work: it returns once the bar is there."""
        for _ in range(600):
            shown.append(capsys.readouterr().err)
            if "computing mean" in "".join(shown):
                return outcome(*arguments)
            time.sleep(0.1)
        pytest.fail("no bar was shown")

    monkeypatch.setattr(PassageMoments, "outcome", slow_outcome)
    assert passage.mean() > 0


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "setting", "has_bar"),
    [
        (io.StringIO, None, False),
        (io.StringIO, "1", True),
        (Terminal, None, True),
        (Terminal, "0", False),
    ],
)
def test_a_bar_goes_to_a_terminal_but_not_to_a_log(monkeypatch, stream, setting, has_bar):
    monkeypatch.delenv("QBDLIB_PROGRESS")
    if setting:
        monkeypatch.setenv("QBDLIB_PROGRESS", setting)
    monkeypatch.setattr(sys, "stderr", written := stream())
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    qbd.sweep(lambda c: c, c=[1, 2], workers=1)
    assert ("0/2" in written.getvalue()) == has_bar

    @_progress.watched("waiting")
    def wait_for_a_bar():
        for _ in range(600 if has_bar else 8):
            if "waiting" not in written.getvalue():
                time.sleep(0.1)

    wait_for_a_bar()
    assert ("waiting" in written.getvalue()) == bool(written.getvalue()) == has_bar


@pytest.mark.parametrize(("stream", "is_silenced"), [(OutStream.__new__(OutStream), False), (None, True)])
def test_a_notebook_gets_a_bar_and_a_program_without_standard_error_none(monkeypatch, stream, is_silenced):
    monkeypatch.delenv("QBDLIB_PROGRESS")
    monkeypatch.setattr(OutStream, "isatty", lambda self: False)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        found = _progress.is_silenced()
    assert found == is_silenced


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qbd.Queue(P(1), E(2), discipline="ps"), r"^Queue\(\) .*'discipline'; it takes arrivals, "),
        (lambda: qbd.MulticlassQueue([P(1)], [E(2)], capacity=5), r"^MulticlassQueue\(\) .*'capacity'"),
        (lambda: qbd.FluidQueue([[0]], 1), r"^FluidQueue\(\) missing .*'outflow'"),
        (lambda: qbd.TimeVaryingQueue([1], E(1), 1, 1, start=0), r"^TimeVaryingQueue\(\)"),
        (lambda: qbd.PH([1], S=[[-1]]), r"^PH\(\)"),
        (lambda: qbd.DMAP(1), r"^DMAP\(\)"),
        (lambda: P(1).thin(q=0.5), r"^MAP\.thin\(\) .*; it takes p$"),
        (lambda: E(1).mean(2), r"^PH\.mean\(\) .*no arguments"),
    ],
)
def test_wrong_arguments_name_the_class_that_the_user_called(call, words):
    with pytest.raises(TypeError, match=words):
        call()


def test_a_type_error_in_a_users_function_is_left_as_it_is():
    def needs_two(x, y):
        return x + y

    with pytest.raises(TypeError, match=r"needs_two\(\) missing 1 required positional argument: 'y'$"):
        E(1).expect(needs_two)


def test_a_warning_from_deep_in_the_library_points_at_the_users_line():
    with pytest.warns(qbd.AccuracyWarning) as caught:
        qbd.Tandem(P(1 - 1e-12), [E(1)]).solve()
    assert {warning.filename for warning in caught} == {__file__}
