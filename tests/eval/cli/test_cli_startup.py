"""What a command does before it runs a model."""

import gc
import subprocess
import sys

import pytest

from vps_eval.cli.startup import prepare_process

pytestmark = pytest.mark.slow

PROGRAM = """
import gc, sys, weakref
from vps_eval.cli.startup import prepare_process

prepare_process()
from vps_jax.verify.parsing import decoration

class Cycle: pass
cycle = Cycle()
cycle.itself, reference = cycle, weakref.ref(cycle)
del cycle
kept = [[] for _ in range(100_000)]
print(gc.get_freeze_count() > 50_000, reference(), decoration._compiled.cache_info().currsize, "scipy" in sys.modules)
"""


def test_the_imports_are_frozen_and_light_and_later_garbage_is_still_collected():
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], text=True) == "True None 0 False\n"


def test_a_callers_objects_are_not_frozen(monkeypatch):
    import jax  # noqa: F401

    monkeypatch.setattr("vps_eval.tune_process", lambda: None)
    before = gc.get_freeze_count()
    prepare_process()
    assert gc.get_freeze_count() == before
