"""κ² − Δ in linear finite elements with a lumped mass matrix. Each rank assembles its own rows."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.base.record import Record
from grfmpi.domains.arc_length import ArcLength
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import area_vectors
from grfmpi.domains.triangulation import Triangulation, longest_edges, triangulate
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.models.whittle import WhittleMatern, dimension_of
from grfmpi.parallel.errors import on_first_rank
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

_Elements = tuple[Floats, Indices, Indices, Floats]
"""The cells' sizes, and the two ends and the coupling of each of their edges."""


@dataclass
class Discretisation:
    """The pencil (A, M) of κ² − Δ on the distinct nodes, which the ranks hold in runs.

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
    """Check the model and the mesh, and assemble. Collective."""
    needed = len(domain) * (_BYTES_PER_POINT / teams_of(comm).own.size + _BYTES_PER_OWN_POINT / comm.size)
    require_memory(comm, needed, f"A mesh of {len(domain):,} vertices")
    mesh, kappa, lengths = on_first_rank(comm, lambda: _checked_mesh(model, domain))
    layout = Layout.in_runs(comm, len(mesh.nodes))
    cells = mesh.cells[_are_own(layout, mesh.cells).any(axis=1)]
    elements = _segments(domain, mesh, cells) if domain.kind == "curve" else _triangles(mesh.nodes, cells)
    operator, mass = _assemble(layout, cells, elements, kappa)
    del elements
    result = Discretisation(operator, mass, float(kappa.min() ** 2), mesh.node_of, mesh.keys)
    if result.condition > _WORST_CONDITION:
        raise InputError(
            f"kappa goes down to {kappa.min():.3g}, which is too small beside the finest cells for double precision: "
            f"the operator's condition is {result.condition:.1g}. "
            "Check the units of kappa, or remove needle-like cells."
        )
    # Each cell counts on one rank. Those among fillers alone are coarse by design.
    cells = cells[_are_own(layout, cells[:, 0]) & (mesh.keys[cells] < len(domain)).any(axis=1)]
    warn_if_coarse(comm, mesh.nodes, cells, lengths)
    return result


def _checked_mesh(model: WhittleMatern, domain: Domain) -> tuple[Triangulation, Floats, Floats]:
    """The mesh, and κ and the correlation length at its nodes."""
    rate = math.sqrt(2 * model.smoothness(dimension_of(domain)))
    at_points = model.kappa_on(domain)
    mesh = triangulate(domain, lambda: _FILLER_SPACING * rate / at_points).in_spatial_order()
    kappa = _kappa_at_nodes(model, domain, at_points, mesh)
    model.require_representable(kappa, dimension_of(domain))
    return mesh, kappa, rate / kappa


def _are_own(layout: Layout, nodes: Indices) -> np.ndarray:
    return (nodes >= layout.start) & (nodes < layout.start + layout.local_size)


def _kappa_at_nodes(model: WhittleMatern, domain: Domain, at_points: Floats, mesh: Triangulation) -> Floats:
    fillers = mesh.keys >= len(domain)
    kappa = at_points[np.where(fillers, 0, mesh.keys)]
    if fillers.any() and callable(model.kappa):
        kappa[fillers] = model.kappa_on(Domain(mesh.nodes[fillers], np.ones(np.count_nonzero(fillers))))
    elif fillers.any():
        from scipy.spatial import cKDTree

        kappa[fillers] = at_points[cKDTree(domain.points).query(mesh.nodes[fillers])[1]]
    return kappa


def _assemble(layout: Layout, cells: Indices, elements: _Elements, kappa: Floats) -> tuple[SparseMatrix, Floats]:
    """A and the diagonal of M, from the cells that touch this rank's nodes."""
    sizes, starts, ends, couplings = elements
    own = _are_own(layout, cells)
    shares = np.broadcast_to(sizes[:, None] / cells.shape[1], cells.shape)
    mass = np.asarray(np.bincount(cells[own] - layout.start, shares[own], layout.local_size), np.float64)
    shape = (layout.local_size, layout.size)
    links = sparse.csr_matrix(shape)
    for rows, columns in ((starts, ends), (ends, starts)):
        own = _are_own(layout, rows)
        links += sparse.csr_matrix((couplings[own], (rows[own] - layout.start, columns[own])), shape)
    diagonal = np.bincount(links.tocoo().row, links.data, layout.local_size) + kappa[layout.owned] ** 2 * mass
    on_diagonal = sparse.csr_matrix((diagonal, layout.owned, np.arange(layout.local_size + 1)), shape)
    return SparseMatrix(layout, on_diagonal - links), mass


def _triangles(nodes: Floats, triangles: Indices) -> _Elements:
    """An edge's coupling is half the cotangent of the angle across from it."""
    areas = np.linalg.norm(area_vectors(nodes, triangles), axis=1)
    starts, ends, couplings = triangles[:, [1, 2, 0]], triangles[:, [2, 0, 1]], np.empty(triangles.shape)
    for corner in range(3):
        apex = nodes[triangles[:, corner]]
        products = np.einsum("ij,ij->i", nodes[starts[:, corner]] - apex, nodes[ends[:, corner]] - apex)
        couplings[:, corner] = products / (4 * areas)
    return areas, starts, ends, couplings


def _segments(domain: Domain, mesh: Triangulation, segments: Indices) -> _Elements:
    arc, starts = ArcLength(domain), mesh.keys[segments[:, 0]]
    lengths = arc.total * (arc.share((starts + 1) / len(domain)) - arc.share(starts / len(domain)))
    return lengths, segments[:, 0], segments[:, 1], 1 / lengths


def warn_if_coarse(comm: Comm, nodes: Floats, cells: Indices, lengths: Floats) -> None:
    """Compare this rank's `cells` with the correlation `lengths` at the nodes. Collective."""
    edges = longest_edges(nodes, cells)
    ratios = edges / lengths[cells].mean(axis=1)
    sizes = np.linalg.norm(area_vectors(nodes, cells), axis=1) if cells.shape[1] == 3 else edges
    coarse, total = sum_over_ranks(comm, [sizes[ratios > _COARSEST_EDGE].sum(), sizes.sum()])
    worst = comm.allreduce(ratios.max(initial=0.0), MPI.MAX)
    if coarse > _COARSE_SHARE * total:
        warn(
            f"The mesh is too coarse for the correlation length √(2ν)/kappa: on about {coarse / total:.0%} of it the "
            f"edges exceed half that length, and they reach {worst:.2g} times it. tol does not cover this error. "
            "Refine the mesh, or lower kappa."
        )
