"""Errors and warnings for users, and checks of their arguments. Nothing here needs MPI."""

import math
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats

_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class InputError(ValueError):
    """A request that cannot be served. The message names the place, the cause and the way out."""


class FieldWarning(UserWarning):
    """Something that the user should know about a result."""


class MissingStackError(ImportError):
    """MPI, PETSc or SLEPc cannot be used from this Python."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"grfmpi needs mpi4py, petsc4py and slepc4py, built for real numbers ({cause}). "
            "On Debian or Ubuntu, run/setup in a checkout installs them into .venv. With conda: "
            "conda install -c conda-forge petsc4py slepc4py mpi4py h5py. On a cluster, load its PETSc modules."
        )


def warn(message: str) -> None:
    """Tell the user. Call it on all ranks; the command line shows rank 0's."""
    if (held := _held_warnings.get()) is None:
        warnings.warn(message, FieldWarning, stacklevel=3)
    else:
        held.append(message)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """A list of the block's warnings, for the caller to give. If the block fails, they are given at once."""
    held: list[str] = []
    token = _held_warnings.set(held)
    try:
        yield held
    except InputError:
        for message in held:
            warnings.warn(message, FieldWarning, stacklevel=1)
        raise
    finally:
        _held_warnings.reset(token)


def finite_number(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a float, if it is finite and above zero."""
    if finite_number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    """`value` as an int, if it is one from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, not {value}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def real_array(name: str, values: Any) -> Floats:
    """`values` as an array of doubles, with NaN where they are masked. It may share their memory."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if np.ma.is_masked(values):
            values = np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None


def finite_array(name: str, values: Any) -> Floats:
    """Like `real_array`, if all are finite."""
    array = real_array(name, values)
    if not math.isfinite(array.min(initial=0.0)) or not math.isfinite(array.max(initial=0.0)):
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist())
        where = f"[{', '.join(map(str, place))}]" if array.ndim else ""
        raise InputError(f"{name}{where} is {np.atleast_1d(array)[place]}; it must be a finite number.")
    return array
