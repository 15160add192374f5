"""Numba's compiler, with a cache that ranks can share."""

import fcntl
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums vectorise. The flags that assume away infinities and NaN stay off.
_FAST_SUMS = {"reassoc", "contract", "nsz", "arcp"}
_QUICK_LOADERS = ("0.68.",)  # the versions on which `_load_quickly` has been tried


@contextmanager
def _alone_in(folder: str) -> Iterator[None]:
    """Let one process at a time write the cache. Readers need not wait: each file appears whole."""
    with open(Path(folder, "lock"), "a") as lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@cache
def _private_folder() -> str:
    return tempfile.mkdtemp(prefix="grfmpi-compiled-")


def _load_quickly(store: Any, signature: Any, context: Any) -> Any:
    """Numba would first import all that it can compile, which takes a sixth of the start-up. Cached code needs none."""
    rtsys.initialize(context)
    with store._guard_against_spurious_io_errors():
        return store._load_overload(signature, context)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"cache": True, "error_model": "numpy", "nogil": True}
    try:
        dispatcher: Any = numba.njit(**options)(function)
    except RuntimeError:  # neither the package nor the home folder can be written
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = _private_folder()  # type: ignore[attr-defined]
        dispatcher = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    save = dispatcher._cache.save_overload

    def save_alone(signature: Any, result: Any) -> None:
        # A cache that cannot be written, as on a full disk, only costs time.
        with suppress(OSError), _alone_in(dispatcher.stats.cache_path):
            save(signature, result)

    dispatcher._cache.save_overload = save_alone
    if numba.__version__.startswith(_QUICK_LOADERS):
        dispatcher._cache.load_overload = partial(_load_quickly, dispatcher._cache)
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile a hot loop, letting sums be reordered.

    It may call only compiled functions of its own file: the cache does not see edits elsewhere.
    """
    return _compile(function, fastmath=_FAST_SUMS)


def compiled_exactly(function: Function) -> Function:
    """Like `compiled`, with each operation rounded as written: for loops whose ties must not vary."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """A part of a compiled loop that is too small to be worth a call."""
    return cast(Function, numba.njit(inline="always")(function))
