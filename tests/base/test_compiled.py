"""The cache of compiled code, through upgrades, failed writes and damage."""

import importlib
import os
import shutil
import sys

import pytest

from grfmpi.base import compiled_cache

LOOP = """
from grfmpi.base.compiled import compiled
from part import SHIFT, constant, inner

@compiled
def loop(x):
    return {factor} * inner(x) + SHIFT

@compiled
def direct():
    return constant()

@compiled
def apart(x):
    return x
"""
PART = """
from grfmpi.base.compiled import compiled
from numba import types
from numba.extending import intrinsic
SHIFT = {shift}

@intrinsic
def constant(_):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, {step})

@compiled
def inner(x):
    return x + {step}
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Writes two modules, and imports them as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def imported(factor=2, step=0, shift=0):
        (tmp_path / "loops.py").write_text(LOOP.format(factor=factor))
        (tmp_path / "part.py").write_text(PART.format(step=step, shift=shift))
        compiled_cache.source_digest.cache_clear()
        importlib.invalidate_caches()
        forget()
        return importlib.import_module("loops")

    def forget():
        for name in ("loops", "part"):
            sys.modules.pop(name, None)

    yield imported
    forget()


def was_cached(function):
    return bool(function.stats.cache_hits) and not function.stats.cache_misses


def test_after_an_upgrade_and_a_failed_write_the_new_code_runs(start, monkeypatch, tmp_path):
    def full(source, target, replace=os.replace):
        if str(target).endswith(".nbc"):
            raise OSError(28, "No space left on device")
        replace(source, target)

    assert start(factor=2).loop(1) == 2
    with monkeypatch.context() as disk:
        disk.setattr(os, "replace", full)
        assert start(factor=3).loop(1) == 3
    assert start(factor=3).loop(1) == 3
    assert len(list(tmp_path.glob("__pycache__/loops.compiled/*"))) == 1


def test_an_edit_recompiles_what_rests_on_it_and_nothing_else(start):
    first = start()
    assert (first.loop(1), first.apart(1), first.apart(1.5)) == (2, 1, 1.5)
    assert first.direct() == 0
    edited = start(step=1, shift=10)
    assert edited.direct() == 1
    assert (edited.loop(1), edited.apart(1.5), edited.apart(1)) == (14, 1.5, 1)
    assert was_cached(edited.apart) and not was_cached(edited.loop)


def test_damaged_or_unwritable_folders_only_cost_time(start, tmp_path):
    start().apart(1)
    (code,) = tmp_path.rglob("*.nbc")
    os.truncate(code, 100)
    assert start().apart(1) == 1
    shutil.rmtree(tmp_path / "__pycache__")
    (tmp_path / "__pycache__").touch()  # root may write to any folder, but not into a file
    start().apart(1)
    again = start().apart
    assert again(1) == 1 and was_cached(again)
    shutil.rmtree(tmp_path / "home")
    (tmp_path / "home").touch()
    assert start().apart(1) == 1
