"""κ² − ∇·H∇ in linear finite elements with a lumped mass matrix, or κ² + L on a graph."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from grfmpi.base.arrays import Floats, Indices, inverse_permutation
from grfmpi.base.checks import InputError, warn
from grfmpi.base.record import Record
from grfmpi.domains.domain import Domain
from grfmpi.domains.graph import embedding
from grfmpi.domains.triangulation import Triangulation, triangulate
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.spde.assembly import assemble_cells, in_run
from grfmpi.models.diffusion import require_diffusion_fits, typical_tensor
from grfmpi.models.whittle import WhittleMatern, dimension_of
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.exchange import send_to, sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.sharing import teams_of
from grfmpi.parallel.stack import MPI, Comm

_FILLER_SPACING = 1 / 12  # in correlation lengths, as is the next
_COARSEST_EDGE = 0.5
_COARSE_SHARE = 0.02
_WORST_CONDITION = 1e14
_BYTES_PER_POINT, _BYTES_PER_OWN_POINT = 400, 2000


@dataclass
class Discretisation:
    """The pencil (A, M) of the operator on the distinct nodes, which the ranks hold in runs.

    Attributes:
        operator: A, the stiffness matrix plus κ² M.
        mass: the diagonal of M, for this rank's nodes.
        lowest: the least κ², which no eigenvalue of the pencil is below.
        node_of: the node of each of the domain's points.
        keys: for each node, the index that keys its random numbers.
    """

    operator: SparseMatrix
    mass: Floats
    lowest: float
    node_of: Indices
    keys: Indices

    @cached_property
    def condition(self) -> float:
        """A bound on the highest eigenvalue over `lowest`, by Gershgorin's discs. Collective at first."""
        layout = self.operator.layout
        rows, _, values = self.operator.entries()
        sums = np.bincount(rows - layout.start, np.abs(values), layout.local_size)
        return float(layout.comm.allreduce(np.max(sums / self.mass, initial=0.0), MPI.MAX) / self.lowest)

    @cached_property
    def separator(self) -> int:
        """The most nodes that a cut into quarters leaves on one side's rim. A factor holds them densely. Collective."""
        layout = self.operator.layout
        rows, columns, _ = self.operator.entries(lower=True)
        cuts = [layout.size * quarter // 4 for quarter in (1, 2, 3)]
        counts = [len(np.unique(rows[(columns < cut) & (cut <= rows)])) for cut in cuts]
        return int(sum_over_ranks(layout.comm, counts).max())

    def store(self, record: Record) -> None:
        """Add to `record` what `restore` needs."""
        record.attributes["lowest"] = self.lowest
        record.replicated |= {"node_of": self.node_of, "keys": self.keys}
        record.distributed |= {"nodes": self.operator.layout.owned, "mass": self.mass}
        record.put_entries("A", self.operator.entries(lower=True))

    @classmethod
    def restore(cls, record: Record, comm: Comm) -> "Discretisation":
        """Collective."""
        layout = Layout.in_runs(comm, len(record.replicated["keys"]))
        operator = SparseMatrix.from_entries(layout, record.entries("A"), mirror=True)
        mass = stored_by_node(record, "mass", layout)
        return cls(operator, mass, record.attributes["lowest"], record.replicated["node_of"], record.replicated["keys"])


def stored_by_node(record: Record, name: str, layout: Layout) -> Floats:
    """This rank's part of a stored array that has one value per node. Collective."""
    stored = record.distributed["nodes"]
    nodes, values = send_to(layout.comm, layout.owner_of(stored), stored, record.distributed[name])
    return np.asarray(values[np.argsort(nodes)])


def discretise(model: WhittleMatern, domain: Domain, comm: Comm) -> Discretisation:
    """Check the model and the mesh or the graph, and assemble. Collective."""
    count = max(len(domain), 0 if domain.cells is None else len(domain.cells) / 2)
    needed = count * (_BYTES_PER_POINT / teams_of(comm).own.size + _BYTES_PER_OWN_POINT / comm.size)
    require_memory(comm, needed, f"A {'graph' if domain.kind == 'graph' else 'mesh'} of {len(domain):,} vertices")
    result = _on_cells(model, domain, comm) if domain.adjacency is None else _on_graph(model, domain, comm)
    if result.condition > _WORST_CONDITION:
        raise InputError(
            f"kappa goes down to {math.sqrt(result.lowest):.3g}, which is too small beside the strongest couplings for "
            f"double precision: the operator's condition is {result.condition:.1g}. "
            "Check the units of kappa, or remove needle-like cells."
        )
    return result


def _on_cells(model: WhittleMatern, domain: Domain, comm: Comm) -> Discretisation:
    mesh, kappa, lengths = on_first_rank(comm, lambda: _checked_mesh(model, domain))
    layout = Layout.in_runs(comm, len(mesh.nodes))
    with together(comm):
        part = assemble_cells(domain, mesh, model.diffusion, layout)
    # Each cell counts on one rank. Those among fillers alone are coarse by design.
    counted = in_run(layout, part.cells[:, 0]) & (mesh.keys < len(domain))[part.cells].any(axis=1)
    ratios = part.longest * part.cells.shape[1] / sum(lengths[corner] for corner in part.cells.T)
    warn_if_coarse(comm, ratios[counted], part.sizes[counted])
    operator = _operator(layout, part.links, kappa[layout.owned] ** 2 * part.mass)
    return Discretisation(operator, part.mass, float(kappa.min() ** 2), mesh.node_of, mesh.keys)


def _on_graph(model: WhittleMatern, domain: Domain, comm: Comm) -> Discretisation:
    """A is κ² + L, and M the identity."""
    adjacency: Any = domain.adjacency

    def in_patches() -> tuple[Indices, Indices, Floats]:
        require_diffusion_fits(model.diffusion, domain)
        kappa, keys = model.kappa_on(domain), cKDTree(embedding(adjacency)).indices
        model.require_representable(kappa, 0)
        return keys, inverse_permutation(keys), kappa[keys]

    keys, node_of, kappa = on_first_rank(comm, in_patches)
    layout = Layout.in_runs(comm, len(domain))
    rows = adjacency[keys[layout.owned]]
    links = sparse.csr_matrix((rows.data, node_of[rows.indices], rows.indptr), rows.shape)
    operator = _operator(layout, links, kappa[layout.owned] ** 2)
    return Discretisation(operator, np.ones(layout.local_size), float(kappa.min() ** 2), node_of, keys)


def _operator(layout: Layout, links: sparse.csr_matrix, reaction: Floats) -> SparseMatrix:
    diagonal = links @ np.ones(layout.size) + reaction
    on_diagonal = sparse.csr_matrix((diagonal, layout.owned, np.arange(layout.local_size + 1)), links.shape)
    return SparseMatrix(layout, on_diagonal - links)


def _checked_mesh(model: WhittleMatern, domain: Domain) -> tuple[Triangulation, Floats, Floats]:
    """The mesh, and κ and the correlation length, in the metric inv(H), at its nodes."""
    require_diffusion_fits(model.diffusion, domain)
    rate = math.sqrt(2 * model.smoothness(dimension_of(domain)))
    at_points = model.kappa_on(domain)

    def spacing() -> Floats:
        least = (
            1.0 if model.diffusion is None else np.linalg.eigvalsh(typical_tensor(model.diffusion, domain.points))[0]
        )
        return _FILLER_SPACING * rate * math.sqrt(least) / at_points

    mesh = triangulate(domain, spacing).in_spatial_order()
    kappa = _kappa_at_nodes(model, domain, at_points, mesh)
    model.require_representable(kappa, dimension_of(domain))
    return mesh, kappa, rate / kappa


def _kappa_at_nodes(model: WhittleMatern, domain: Domain, at_points: Floats, mesh: Triangulation) -> Floats:
    fillers = mesh.keys >= len(domain)
    kappa = at_points[np.where(fillers, 0, mesh.keys)]
    if fillers.any() and callable(model.kappa):
        kappa[fillers] = model.kappa_on(Domain(mesh.nodes[fillers], np.ones(np.count_nonzero(fillers))))
    elif fillers.any():
        kappa[fillers] = at_points[cKDTree(domain.points).query(mesh.nodes[fillers])[1]]
    return kappa


def warn_if_coarse(comm: Comm, ratios: Floats, sizes: Floats) -> None:
    """`ratios` are the longest edges of this rank's cells over the correlation length there. Collective."""
    coarse, total = sum_over_ranks(comm, [sizes[ratios > _COARSEST_EDGE].sum(), sizes.sum()])
    worst = comm.allreduce(ratios.max(initial=0.0), MPI.MAX)
    if coarse > _COARSE_SHARE * total:
        warn(
            f"The mesh is too coarse for the correlation length √(2ν)/kappa: on about {coarse / total:.0%} of it the "
            f"edges exceed half that length, and they reach {worst:.2g} times it. tol does not cover this error. "
            "Refine the mesh, or lower kappa."
        )
