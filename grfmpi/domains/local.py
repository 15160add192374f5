"""Points of which each rank passes its own."""

from collections.abc import Callable

import numpy as np

from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.parallel.errors import together
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import communicator


def concatenated(own_part: Callable[[], Domain | None], comm: object) -> Domain:
    """All ranks' scattered points, in rank order. `own_part` gives this rank's, or None for none. Collective."""
    ranks = communicator(comm)
    with together(ranks):
        try:
            own = own_part()
        except InputError as error:
            raise InputError(f"On rank {ranks.rank}: {error}") from None
    about = None if own is None else (own.points.shape[1], own.times is not None, own.dated)
    split, abouts = zip(*ranks.allgather((0 if own is None else len(own), about)), strict=True)
    held = {about: rank for rank, about in reversed(list(enumerate(abouts))) if about}
    if not held:
        raise InputError("No rank has a point.")
    if len(held) > 1:
        found = ", and ".join(
            f"rank {rank} has {axes} coordinates" + (" with dates" if dated else " with times" * timed)
            for (axes, timed, dated), rank in list(held.items())[::-1][:2]
        )
        raise InputError(f"All ranks' points must be alike, but {found}.")
    ((axes, timed, dated),) = held
    points = replicate(ranks, np.empty((0, axes)) if own is None else own.points)
    times = replicate(ranks, np.empty(0) if own is None or own.times is None else own.times) if timed else None
    weights = replicate(ranks, np.full(split[ranks.rank], 1 / len(points)))
    return Domain(points, weights, split=split, times=times, dated=dated)
