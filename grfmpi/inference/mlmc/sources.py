"""Where samples come from: arrays, files and simulators. Nothing here is collective."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices, offsets
from grfmpi.base.checks import InputError, real_array
from grfmpi.domains.domain import Domain
from grfmpi.parallel.stack import working_alone

FEWEST_SAMPLES = 4

Simulator = Callable[[Floats, int, int], Any]


@dataclass(frozen=True)
class Source:
    """The samples of one resolution.

    Attributes:
        name: how messages call it.
        indices: the user's index of each column, rising.
        read: maps (first, count) to those samples, finite and of shape (count, len(indices)).
        stored: how many samples there are; None for a simulator.
    """

    name: str
    indices: Indices
    read: Callable[[int, int], Floats]
    stored: int | None


def paths_in(samples: Any) -> list[Any]:
    """The files that `samples` names, if it names nothing else."""
    items = list(samples) if isinstance(samples, list | tuple) else [samples]
    return items if items and all(isinstance(item, str | os.PathLike) for item in items) else []


def stored_sources(domain: Domain, samples: Any) -> list[Source]:
    """The resolutions, from coarse to fine, of an array, of (indices, array) pairs, or of files."""
    if paths := paths_in(samples):
        from grfmpi.io.ensembles import open_ensembles

        parts = [_array_source(*ensemble) for ensemble in open_ensembles(paths, domain)]
    elif isinstance(samples, list | tuple) and len(samples) and all(map(_is_pair, samples)):
        parts = [
            _array_source(f"samples[{place}][1]", _checked_indices(f"samples[{place}][0]", indices, domain), array)
            for place, (indices, array) in enumerate(samples)
        ]
    else:
        parts = [_array_source("samples", np.arange(len(domain)), samples)]
    parts.sort(key=lambda part: len(part.indices))
    _require_nesting(parts, len(domain))
    sources = [_joined(list(group)) for _, group in groupby(parts, lambda part: len(part.indices))]
    require_enough(sources[-1].stored or 0, f"{sources[-1].name} holds")
    return [source for source in sources if source.stored]


def simulated_source(domain: Domain, draw: Simulator, indices: Indices, seed: int) -> Source:
    """What `draw` gives at the points `indices`. A batch's seed depends on its resolution and its first sample."""

    def read(first: int, count: int) -> Floats:
        # 32 bits, which every generator takes.
        own_seed = int(np.random.SeedSequence([seed, len(indices), first]).generate_state(1)[0])
        call = f"draw(points, {count}, {own_seed}) on {len(indices):,} points"
        try:
            with working_alone():
                result = draw(domain.coordinates(indices), count, own_seed)
        except (Exception, SystemExit) as error:
            raise InputError(f"The simulator failed: {call} raised {type(error).__name__}: {error}") from error
        batch = _numbers(f"The result of {call}", result)
        batch = batch[None] if count == 1 and batch.ndim == 1 else batch
        if batch.shape != (count, len(indices)):
            advice = " If it cannot draw on fewer points, pass counts=[N]." * (len(indices) < len(domain))
            raise InputError(f"{call} must return the shape {(count, len(indices))}, not {batch.shape}.{advice}")
        return _finite(f"The result of {call}", batch, 0, indices)

    return Source(f"the simulator on {len(indices):,} points", indices, read, None)


def require_enough(count: int, subject: str) -> None:
    """Refuse too few samples of the finest resolution. `subject` begins the message."""
    if count < FEWEST_SAMPLES:
        raise InputError(
            f"Too few samples: {subject} {count} on all points, and a covariance needs at least {FEWEST_SAMPLES}. "
            "With fewer, fit a model instead."
        )


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and not np.isscalar(item[1])


def _checked_indices(name: str, given: Any, domain: Domain) -> Indices:
    indices = np.arange(len(domain))[given] if isinstance(given, slice) else np.asarray(given)
    if indices.dtype == bool and indices.shape == (len(domain),):
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
        raise InputError(f"{name} must list points by whole numbers, not by {indices.dtype} of shape {indices.shape}.")
    if len(outside := indices[(indices < 0) | (indices >= len(domain))]):
        raise InputError(f"{name} names point {outside[0]}, but the domain's are 0 to {len(domain) - 1}.")
    if (times := np.bincount(indices.astype(np.int64))).max() > 1:
        raise InputError(f"{name} names point {times.argmax()} more than once. Give each point one column.")
    return indices.astype(np.int64)


def _array_source(name: str, indices: Indices, array: Any) -> Source:
    """Whatever has a shape and can be sliced stays where it is, so that arrays on disk are streamed."""
    if not (hasattr(array, "shape") and hasattr(array, "__getitem__")):
        array = _numbers(name, array)
    shape = tuple(array.shape)
    if len(shape) != 2 or shape[1] != len(indices):
        advice = " Transpose it." * (len(shape) == 2 and shape[0] == len(indices))
        raise InputError(
            f"{name} must have the shape (count, {len(indices)}), one row per sample and one column per point, "
            f"not {shape}.{advice}"
        )
    rising, columns = np.unique(indices, return_index=True)
    in_order = np.array_equal(rising, indices)

    def read(first: int, count: int) -> Floats:
        batch = _finite(name, _numbers(name, array[first : first + count]), first, indices)
        return batch if in_order else batch[:, columns]

    return Source(name, rising, read, shape[0])


def _numbers(name: str, values: Any) -> Floats:
    if values is None:  # as from a simulator that returns nothing
        raise InputError(f"{name} must be an array of real numbers: it is None.")
    return real_array(name, values)


def _finite(name: str, batch: Floats, first: int, indices: Indices) -> Floats:
    if not np.isfinite(batch).all():
        sample, column = np.argwhere(~np.isfinite(batch))[0]
        point = f"point {column}" if indices[column] == column else f"column {column} (point {indices[column]})"
        value = "NaN" if np.isnan(batch[sample, column]) else batch[sample, column]
        raise InputError(
            f"{name} has {value} in sample {first + sample}, at {point}, counting from 0. "
            "Leave out that sample or that point."
        )
    return batch


def _require_nesting(parts: Sequence[Source], size: int) -> None:
    for coarse, fine in pairwise(parts):
        if len(strays := np.setdiff1d(coarse.indices, fine.indices, assume_unique=True)):
            raise InputError(
                f"The resolutions do not nest: point {strays[0]} is in {coarse.name} but not in {fine.name}. "
                "Each set of points must lie inside the next."
            )
    if len(parts[-1].indices) < size:
        raise InputError(
            f"The finest samples, {parts[-1].name}, cover {len(parts[-1].indices):,} of the domain's {size:,} points. "
            "Add samples on all of them, or take those points for the domain."
        )


def _joined(parts: Sequence[Source]) -> Source:
    """One series from several on the same points."""
    if len(parts) == 1:
        return parts[0]
    starts = offsets([part.stored for part in parts]).tolist()

    def read(first: int, count: int) -> Floats:
        runs = [(max(first, start) - start, min(first + count, stop) - start) for start, stop in pairwise(starts)]
        return np.vstack([part.read(a, b - a) for part, (a, b) in zip(parts, runs, strict=True) if a < b])

    return Source(f"{parts[0].name} with {len(parts) - 1} more", parts[0].indices, read, starts[-1])
