"""The tensor H of the operator κ² − ∇·H∇."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grfmpi.base.arrays import Floats, Indices, read_only
from grfmpi.base.checks import InputError, finite_array
from grfmpi.domains.domain import Domain

Tensors = ArrayLike | Callable[[Floats], ArrayLike]
"""One (dim, dim) matrix, one for each cell of a mesh, or a function from (m, dim) points to m of them."""

_ASYMMETRY = 1e-6  # relative; single precision may leave this much
_LEAST_RATIO = 1e-14
_TYPICAL_COUNT = 1000


def checked_diffusion(given: Tensors | None) -> Any:
    """None and a function as they are, and matrices as a read-only array of our own."""
    return given if given is None or callable(given) else read_only(_positive_definite(given, "diffusion"))


def require_diffusion_fits(diffusion: Any, domain: Domain) -> None:
    """Refuse a tensor that has no meaning on `domain`."""
    if diffusion is not None and domain.kind == "graph":
        raise InputError("A graph has no directions, so it takes no diffusion. Scale the weights of its edges instead.")
    if isinstance(diffusion, np.ndarray) and diffusion.ndim == 3:
        count = 0 if domain.cells is None else len(domain.cells)
        if len(diffusion) != count:
            raise InputError(
                f"diffusion has {len(diffusion):,} matrices, but the domain has {count:,} triangles or tetrahedra. "
                "Give one for each of domain.cells, or a function of the points."
            )


def tensors_at(diffusion: Any, centres: Floats, cells: Indices | None) -> Floats:
    """H at the (m, dim) `centres` of the user's `cells`: shape (m, dim, dim), or (dim, dim) if it is constant."""
    if callable(diffusion):
        tensors = _evaluated(diffusion, centres)
    else:
        tensors = diffusion[cells] if diffusion.ndim == 3 else diffusion
    if tensors.shape[-1] != centres.shape[1]:
        size, axes = tensors.shape[-1], centres.shape[1]
        raise InputError(
            f"diffusion is {size} × {size}, but the points have {axes} coordinates: it must be {axes} × {axes}."
        )
    return np.asarray(tensors)


def typical_tensor(diffusion: Any, points: Floats) -> Floats:
    """The geometric mean of H over some of its cells, or of the `points`."""
    count = len(diffusion) if isinstance(diffusion, np.ndarray) and diffusion.ndim == 3 else len(points)
    some = np.linspace(0, count - 1, min(count, _TYPICAL_COUNT)).astype(np.int64)
    tensors = tensors_at(diffusion, points[some % len(points)], some)
    return _function_of(_function_of(tensors.reshape(-1, *tensors.shape[-2:]), np.log).mean(axis=0), np.exp)


def isotropic_coordinates(points: Floats, tensor: Floats) -> Floats:
    """The points in the coordinates in which the constant `tensor` is the identity."""
    return np.asarray(points @ _function_of(tensor, lambda values: values**-0.5))


def _function_of(tensors: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(tensors)
    return np.asarray(vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2))


def called_on(points: Floats, function: Callable[[Floats], Any], name: str) -> Any:
    """The result of a user's function for the parameter `name`, whose failure must reach all ranks."""
    try:
        return function(points.copy())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The function for {name} failed on points of shape {points.shape} with {type(error).__name__}: {error}"
        ) from error


def _evaluated(function: Callable[[Floats], ArrayLike], points: Floats) -> Floats:
    if not len(points):
        return np.eye(points.shape[1])
    return _positive_definite(called_on(points, function, "diffusion"), "the value of diffusion", points)


def _positive_definite(given: Any, name: str, places: Floats | None = None) -> Floats:
    tensors = finite_array(name, given)
    size = tensors.shape[-1] if tensors.ndim else 0
    count = len(tensors) if places is None and tensors.ndim == 3 else 0 if places is None else len(places)
    if size not in (2, 3) or tensors.shape not in ((size, size), (count or 1, size, size)):
        many = "one per cell, (cells, dim, dim)" if places is None else f"one per point, ({count}, dim, dim)"
        raise InputError(
            f"{name} must be a (dim, dim) matrix or {many}, with dim 2 or 3, not of shape {tensors.shape}."
        )
    stack = tensors.reshape(-1, size, size)
    scaled = stack / np.maximum(np.abs(stack).max(axis=(1, 2), keepdims=True), 1e-300)
    uneven = np.abs(scaled - scaled.swapaxes(1, 2)).max(axis=(1, 2)) > _ASYMMETRY
    for wrong, demand in ((uneven, "symmetric"), (~_are_definite(scaled), "positive definite")):
        if wrong.any():
            first = int(wrong.argmax())
            where = f" in cell {first}" if places is None else f" at {places[first].round(6).tolist()}"
            raise InputError(
                f"diffusion must be {demand}, but is {stack[first].tolist()}{where * (tensors.ndim == 3)}."
            )
    return np.asarray((tensors + tensors.swapaxes(-1, -2)) / 2)


def _are_definite(stack: Floats) -> np.ndarray:
    """By the pivots of Gauss's elimination, for matrices whose largest entry is 1."""
    definite = np.ones(len(stack), bool)
    while stack.shape[1]:
        definite &= stack[:, 0, 0] > _LEAST_RATIO
        pivots = np.where(definite, stack[:, 0, 0], 1.0)[:, None, None]
        stack = stack[:, 1:, 1:] - stack[:, 1:, :1] * stack[:, :1, 1:] / pivots
    return definite
