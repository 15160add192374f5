"""Each rank's rows of the stiffness matrix and of the lumped mass matrix. Nothing here is collective."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.arc_length import ArcLength
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import cell_sizes, hat_gradients, in_chunks
from grfmpi.domains.triangulation import Triangulation, longest_edges
from grfmpi.models.diffusion import tensors_at
from grfmpi.parallel.layout import Layout


@dataclass
class Assembled:
    """A rank's part of −∇·H∇.

    Attributes:
        links: minus the stiffness matrix off its diagonal, (own nodes, all nodes). Its rows add up to the diagonal.
        mass: the diagonal of the mass matrix.
        cells: the cells that touch the rank's nodes.
        sizes: their lengths, areas or volumes.
        longest: their longest edges, in the metric inv(H).
    """

    links: sparse.csr_matrix
    mass: Floats
    cells: Indices
    sizes: Floats
    longest: Floats


def assemble_cells(domain: Domain, mesh: Triangulation, diffusion: Any, layout: Layout) -> Assembled:
    """Linear elements, with H taken at the centre of each cell."""
    touching = np.flatnonzero(in_run(layout, mesh.cells).any(axis=1))
    touching = touching[np.argsort(mesh.cells[touching, 0], kind="stable")]  # so that a chunk has few rows
    cells, width = mesh.cells[touching], mesh.cells.shape[1]
    sizes, longest, mass, parts = np.empty(len(cells)), np.empty(len(cells)), np.zeros(layout.local_size), []
    first, second = np.nonzero(~np.eye(width, dtype=bool))
    for run in in_chunks(len(cells)):
        keys = None if mesh.cell_keys is None else mesh.cell_keys[touching[run]]
        sizes[run], products = _gradient_products(domain, mesh, cells[run], keys, diffusion)
        longest[run] = longest_edges(mesh.nodes, cells[run]) if diffusion is None else _longest_in_metric(products)
        rows, columns = cells[run][:, first], cells[run][:, second]
        couplings, own = -sizes[run, None] * products[:, first, second], in_run(layout, rows)
        places = rows[own] - layout.start, columns[own]
        parts.append(sparse.csr_matrix((couplings[own], places), (layout.local_size, layout.size)).tocoo())
    for corner in cells.T:
        own = in_run(layout, corner)
        mass += np.bincount(corner[own] - layout.start, sizes[own] / width, layout.local_size)
    values, rows, columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
    links = sparse.csr_matrix((values, (rows, columns)), (layout.local_size, layout.size))
    return Assembled(links, mass, cells, sizes, longest)


def in_run(layout: Layout, nodes: Indices) -> np.ndarray:
    """Whether this rank has each of `nodes`, in a layout of runs."""
    return (nodes >= layout.start) & (nodes < layout.start + layout.local_size)


def _gradient_products(
    domain: Domain, mesh: Triangulation, cells: Indices, keys: Indices | None, diffusion: Any
) -> tuple[Floats, Floats]:
    """The cells' sizes, and ∇φ·H∇φ' for all pairs of their hat functions."""
    corners, sizes = mesh.nodes[cells], cell_sizes(mesh.nodes, cells)
    if len(mesh.nodes) == 1:  # a curve with one node
        return np.full(len(cells), ArcLength(domain).total), np.zeros((len(cells), 2, 2))
    gradients = hat_gradients(corners)
    if domain.kind == "curve":  # the arc, not the chord
        arc, starts = ArcLength(domain), mesh.keys[cells[:, 0]]
        sizes = arc.total * (arc.share((starts + 1) / len(domain)) - arc.share(starts / len(domain)))
        gradients /= np.linalg.norm(gradients, axis=2, keepdims=True) * sizes[:, None, None]
    with np.errstate(over="ignore", invalid="ignore"):
        fluxes = gradients if diffusion is None else gradients @ tensors_at(diffusion, corners.mean(axis=1), keys)
        products = np.einsum("cik,cjk->cij", fluxes, gradients)
    if not np.isfinite(products).all():
        raise InputError("The stiffness matrix overflows. Take units in which diffusion and the cells are nearer to 1.")
    return sizes, (products + products.swapaxes(1, 2)) / 2


def _longest_in_metric(products: Floats) -> Floats:
    """The edges from the first corner are dual to the other corners' gradients, so their Gramian is the inverse."""
    gramian = np.zeros(products.shape)
    if products.any():
        gramian[:, 1:, 1:] = np.linalg.inv(products[:, 1:, 1:])
    pairs = itertools.combinations(range(products.shape[1]), 2)
    return np.asarray(
        np.sqrt(np.max([gramian[:, i, i] + gramian[:, j, j] - 2 * gramian[:, i, j] for i, j in pairs], 0))
    )
