"""Numba's compiler, with a cache that ranks can share."""

import pickle
import shutil
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

from grfmpi.base.compiled_cache import cache_folders, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums vectorise. The flags that assume away infinities and NaN stay off.
_FAST_SUMS = {"reassoc", "contract", "nsz", "arcp"}
_QUICK_LOADERS = ("0.68.",)  # the versions on which `_load_quickly` has been tried; others go without
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)
_compiling = threading.RLock()


def _load_quickly(store: Any, signature: Any, context: Any) -> Any:
    """Numba would first import all that it can compile, which takes a sixth of the start-up. Cached code needs none."""
    rtsys.initialize(context)
    return store._load_overload(signature, context)


def _cache_in(folder: Path, dispatcher: Any) -> bool:
    """Point the dispatcher's cache at `folder`, and say whether Numba took it."""
    config: Any = numba.config
    users, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        return False
    finally:
        config.CACHE_DIR = users
    if numba.__version__.startswith(_QUICK_LOADERS):
        dispatcher._cache.load_overload = partial(_load_quickly, dispatcher._cache)
    return Path(dispatcher.stats.cache_path).is_relative_to(folder)


def _compile(function: Function, **options: Any) -> Function:
    dispatcher: Any = numba.njit(error_model="numpy", nogil=True, **options)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    source_digest(function.__code__.co_filename)  # of the code that was imported, whatever happens to the file later
    load_or_compile, uncached = dispatcher.compile, dispatcher._cache

    def compile_for(signature: Any) -> Any:
        if isinstance(signature, tuple) and signature in dispatcher.overloads:
            return load_or_compile(signature)
        processor = dispatcher.targetctx.codegen().magic_tuple()
        variant = numba.__version__, processor, sorted(options.get("fastmath", ())), str(signature)
        with _compiling:
            for folder in cache_folders(function, variant):
                if _cache_in(folder, dispatcher):
                    try:
                        return load_or_compile(signature)
                    except _CACHE_FAULTS:  # a full disk or a damaged file only costs time
                        shutil.rmtree(folder, ignore_errors=True)
                        break
            dispatcher._cache = uncached
            return load_or_compile(signature)

    dispatcher.compile = compile_for  # Numba calls it for each new combination of argument types
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile a hot loop, letting sums be reordered.

    The cache sees edits to its file, and to the compiled functions, intrinsics and constants that it imports by name.
    """
    return _compile(function, fastmath=_FAST_SUMS)


def compiled_exactly(function: Function) -> Function:
    """Like `compiled`, with each operation rounded as written: for loops whose ties must not vary."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """A part of a compiled loop that is too small to be worth a call."""
    source_digest(function.__code__.co_filename)
    return cast(Function, numba.njit(inline="always")(function))
