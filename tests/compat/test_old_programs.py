"""What users wrote against an earlier release, or copied from it, still runs."""

import inspect
import pickle
import re
import subprocess
import sys
from functools import cache
from importlib import import_module

import locations
import pytest

import qbdlib as qbd
from qbdlib._base import Shareable
from qbdlib._compat.table import ATTRIBUTES, MODULES, NAMES
from qbdlib.compendium.ledger import Entry
from qbdlib.compendium.running.runner import execute

STORED = locations.STORED / "format-1"
OLD_IMPORTS = """
from qbdlib._plotting import lines
from qbdlib.analysis import analyze, synthetic
from qbdlib.analysis.report import Analysis
from qbdlib.analysis.synthetic import synthetic_log
from qbdlib.compendium import batch
from qbdlib.fitting.logs import Log, read_log
from qbdlib.fitting.logs.reader import Log as SameLog
from qbdlib.queues.blocks import Blocks
from qbdlib.queues.discrete_blocks import SlotChain
from qbdlib.queues.simulation import Estimate, Simulation, replay
from qbdlib.queues.staffing import min_servers
import qbdlib as qbd

assert Log is SameLog
assert (analyze, read_log, replay, min_servers) == (qbd.analyze, qbd.read_log, qbd.replay, qbd.min_servers)
"""
source_of = cache(inspect.getsource)


@pytest.mark.notebook
def test_a_copy_of_a_chapter_matches_its_24_printed_values():
    content = (STORED / "05_he_alfa.ipynb").read_text(encoding="utf-8")
    outcome = execute("05_he_alfa", content, {})
    assert outcome.error is None
    assert [Entry(*entry).verdict for entry in outcome.entries] == ["match"] * 24


def test_old_imports_give_the_same_objects_as_the_new():
    subprocess.run([sys.executable, "-W", "error", "-c", OLD_IMPORTS], check=True)


@pytest.mark.parametrize("old", MODULES)
def test_a_moved_module_gives_the_objects_of_the_new_one(old):
    proxy, module = import_module(f"qbdlib.{old}"), import_module(f"qbdlib.{MODULES[old]}")
    assert module.__spec__.name == f"qbdlib.{MODULES[old]}"
    for name, thing in vars(module).copy().items():
        if not name.startswith("__") and f"{old}:{name}" not in NAMES and f"{old}.{name}" not in MODULES:
            assert getattr(proxy, name) is thing


@pytest.mark.parametrize("old", NAMES)
def test_a_pickle_finds_a_renamed_class_or_function(old):
    reference = "cqbdlib.{}\n{}\n.".format(*old.split(":"))
    found = pickle.loads(reference.encode())
    assert f"{found.__module__}:{found.__name__}" == f"qbdlib.{NAMES[old]}"


def test_a_pickle_finds_a_class_in_a_moved_package():
    assert pickle.loads(b"cqbdlib.fitting.logs.reader\nLog\n.") is qbd.logs.Log


def test_importing_a_nonexistent_module_still_fails():
    with pytest.raises(ModuleNotFoundError):
        __import__("qbdlib.analysis.nothing")


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_an_old_attribute_is_renamed_on_loading_and_is_not_used_again(name):
    module, _, class_name = name.partition(":")
    cls = getattr(import_module(f"qbdlib.{module}"), class_name)
    assert issubclass(cls, Shareable)
    source = "\n".join(source_of(base) for base in cls.__mro__ if issubclass(base, Shareable))
    for old, new in ATTRIBUTES[name].items():
        assert not re.search(rf"self\.{old}\b|def {old}\(", source)
        assert new is None or re.search(rf"\b{new}\b", source)
