"""Block kriging: each target is the average over a box, by Gauss's rule."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.measure import spread_picks
from grfmpi.domains.domain import Domain
from grfmpi.domains.scattered import to_lonlat
from grfmpi.inference.kriging.functionals import kernel_times
from grfmpi.inference.kriging.sites import KrigingSites, place
from grfmpi.models.model import Model
from grfmpi.parallel.memory import require_room_for_domain

_MOST_NODES = 1024  # in one box
_NODES_PER_OBSERVATION = 24  # that a box holds, so that the rule resolves the gaps between them
_ACCEPTED_ERROR = 2e-3  # in the variance of a box, before any observation


def place_blocks(
    model: Model | Covariance, domain: Domain, at: Domain, observe: sparse.csr_matrix | None, block: Any
) -> tuple[KrigingSites, float]:
    """Like `place`, for boxes with the sides `block` around the targets; and the rule's error in a box's variance."""
    if not isinstance(model, Model) or not model.is_kernel_on(at) or {domain.kind, at.kind} & {"cells", "curve"}:
        raise InputError("Block kriging needs a kernel model between points. For others, average conditional samples.")
    place(model, domain, at.take(np.arange(1)), observe)  # refuses targets in another space
    sides = _checked_sides(block, at)
    counts, error = _rule_for(model, at, sides, _NODES_PER_OBSERVATION * (1 + _most_inside(domain, at, sides)))
    require_room_for_domain(len(at) * math.prod(counts), "The blocks' nodes", "Take fewer or smaller blocks.")
    nodes, weights = _nodes(at, sides, counts)
    sites = place(model, domain, nodes, observe)
    pointers = np.arange(len(at) + 1) * weights.shape[1]
    averages = sparse.csr_matrix((weights.ravel(), np.arange(weights.size), pointers), (len(at), weights.size))
    return replace(sites, targets=averages @ sites.targets), error


def _checked_sides(block: Any, at: Domain) -> Floats:
    sides, axes = np.atleast_1d(finite_array("block", block)), _own_coordinates(at).shape[1]
    if sides.shape not in ((1,), (axes,)):
        names = "degrees of longitude and of latitude" if at.radius else f"one for each of the {axes} axes"
        raise InputError(f"block must be one side, or {names}, not {block!r}.")
    if sides.min() < 0 or not sides.any():
        raise InputError(f"The sides of a block cannot be negative or all zero, as in {sides.tolist()}.")
    sides = np.broadcast_to(sides, axes)
    if at.radius and (sides > [360, 180]).any():
        raise InputError(
            f"On longitudes and latitudes a block's sides are in degrees, so {sides.tolist()} is too large."
        )
    return sides


def _own_coordinates(domain: Domain) -> Floats:
    """Those in which a block is a box."""
    return np.column_stack(to_lonlat(domain.points)) if domain.radius else domain.points


def _most_inside(domain: Domain, at: Domain, sides: Floats) -> float:
    """The observed places in a box that is fuller than most."""
    if bool(domain.radius) != bool(at.radius):
        return 0.0
    from scipy.spatial import cKDTree

    axes = sides > 0
    places, centres = np.unique(_own_coordinates(domain), axis=0), _own_coordinates(at)[spread_picks(len(at), 500)]
    scales = np.where(axes, sides, sides[axes].min())
    tree = cKDTree(places / scales, balanced_tree=False)
    return float(np.quantile(tree.query_ball_point(centres / scales, 0.5, np.inf, return_length=True), 0.9))


def _rule_for(model: Model, at: Domain, sides: Floats, least: float) -> tuple[list[int], float]:
    """The nodes along each axis, at least `least` in all, and the error of the variance that they give."""
    one = at.take(np.array([len(at) // 2]))

    def variance(counts: list[int]) -> float:
        nodes, weights = _nodes(one, sides, counts)
        every = np.arange(len(nodes))
        return float((weights @ kernel_times(model.on(nodes), every, every, weights.T)).item())

    axes = sides > 0
    shape = sides / np.exp(np.log(sides[axes]).mean())
    while True:
        along = min(least, _MOST_NODES) ** (1 / axes.sum()) * shape
        counts = np.where(axes, np.clip(np.round(along), 3, _MOST_NODES ** (1 / axes.sum()) * 2), 1).astype(int)
        coarse, fine = variance(counts.tolist()), variance(np.where(axes, counts * 3 // 2 + 1, 1).tolist())
        error = 1.4 * abs(coarse - fine)  # it falls at least like the cube of the count
        if error <= _ACCEPTED_ERROR * fine or least >= _MOST_NODES:
            return counts.tolist(), error
        least *= 2


def _nodes(at: Domain, sides: Floats, counts: list[int]) -> tuple[Domain, Floats]:
    """The nodes of each box in turn, and their (boxes, nodes) weights."""
    places, shares = zip(*map(special.roots_legendre, counts), strict=True)
    offsets = np.array(list(itertools.product(*places))) * sides / 2
    weights = np.tile(np.prod(list(itertools.product(*shares)), axis=1), (len(at), 1))
    points = (_own_coordinates(at)[:, None] + offsets).reshape(-1, len(sides))
    if at.radius:
        east, north = np.radians(points.T)
        points = at.radius * np.column_stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        )
        weights *= np.abs(np.cos(north)).reshape(weights.shape) + 1e-300
    nodes = replace(at.take(np.repeat(np.arange(len(at)), len(offsets))), points=points)
    return nodes, weights / weights.sum(axis=1, keepdims=True)
