"""The nodes of a weighted graph."""

from typing import Any

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain

_ASYMMETRY = 1e-10  # relative; rounding may leave this much
_LANDMARKS, _AXES = 12, 3


def graph(adjacency: Any) -> Domain:
    """The nodes of an undirected graph, each of weight 1, for `WhittleMatern` with the Laplacian diag(W 1) − W.

    A node's one coordinate is its number, so `points(numbers)` names some nodes for `krige`.

    Args:
        adjacency: W, a symmetric (n, n) SciPy sparse matrix or array of weights, none negative. Its diagonal has
            no effect.

    Example:
        >>> pair = grfmpi.graph([[0, 1], [1, 0]])
        >>> grfmpi.compress(grfmpi.WhittleMatern(kappa=1, beta=0.5), pair).apply([3, 0]).round(6)  # inv(1 + L) v
        array([2., 1.])
    """
    try:
        if np.iscomplexobj(adjacency) or np.ndim(adjacency) != 2:
            raise TypeError
        weights = sparse.csr_matrix(adjacency, dtype=np.float64, copy=True)
    except (TypeError, ValueError):
        raise InputError(
            f"adjacency must be a SciPy sparse matrix or a 2-D real array, not this {type(adjacency).__name__}."
        ) from None
    size = weights.shape[0]
    if weights.shape != (size, size) or not size:
        raise InputError(f"adjacency must have shape (n, n) with n at least 1, not {weights.shape}.")
    weights = weights - sparse.diags(np.where(np.isfinite(weights.diagonal()), weights.diagonal(), 0))
    edges = weights.tocoo()
    if (wrong := np.flatnonzero(~(np.isfinite(edges.data) & (edges.data >= 0)))).size:
        raise InputError(
            f"adjacency[{edges.row[wrong[0]]}, {edges.col[wrong[0]]}] is {edges.data[wrong[0]]:g}. A weight must be "
            "finite and not negative. Pass the adjacency matrix, not the Laplacian."
        )
    if (uneven := (abs(weights - weights.T) > _ASYMMETRY * weights).tocoo()).nnz:
        i, j = uneven.row[0], uneven.col[0]
        raise InputError(
            f"adjacency must be symmetric, but [{i}, {j}] is {weights[i, j]:g} and [{j}, {i}] is {weights[j, i]:g}. "
            "For a directed graph, pass W + W.T."
        )
    nodes = np.arange(size, dtype=np.float64)[:, None]
    return Domain(nodes, np.ones(size), "graph", adjacency=sparse.csr_matrix((weights + weights.T) / 2))


def embedding(adjacency: sparse.csr_matrix) -> Floats:
    """(n, 3) places, whose distances resemble the paths' numbers of edges, by classical scaling with landmarks."""
    from scipy.sparse import csgraph

    size = adjacency.shape[0]
    # A chain through the components keeps all distances finite.
    heads = np.unique(csgraph.connected_components(adjacency, directed=False)[1], return_index=True)[1]
    joined = adjacency + sparse.csr_matrix((np.ones(len(heads) - 1), (heads[:-1], heads[1:])), adjacency.shape)
    landmarks, distances = [0], np.empty((_LANDMARKS, size))
    for number in range(_LANDMARKS):
        distances[number] = csgraph.dijkstra(joined, directed=False, indices=landmarks[-1], unweighted=True)
        landmarks.append(int(distances[: number + 1].min(axis=0).argmax()))
    squares = distances**2 - (distances[:, landmarks[:-1]] ** 2).mean(axis=1, keepdims=True)
    squares -= squares.mean(axis=0)
    values, vectors = np.linalg.eigh(-squares[:, landmarks[:-1]] / 2)
    directions = vectors[:, -_AXES:] / np.sqrt(np.maximum(values[-_AXES:], 1e-3 * max(values[-1], 1.0)))
    return np.asarray(-squares.T @ directions / 2)
