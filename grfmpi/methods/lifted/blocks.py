"""Block wavelets: what is left of a block's values after their kriging from earlier points, whitened."""

import numpy as np

from grfmpi.base.arrays import Entries, Floats, Indices
from grfmpi.base.record import Record
from grfmpi.linalg.staged import BlockTriangular
from grfmpi.methods.lifted.storing import restored_panels, store_panels
from grfmpi.methods.lifted.wavelets import LiftedWavelets, Ordering
from grfmpi.ordering.hierarchy import deal_rows
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import Comm

# An excess up to this share of R's nonzeros, or of T's numbers, does not pay for moving vectors between two layouts.
_OF_NONZEROS, _OF_NUMBERS = 0.045, 0.003


def coefficient_layout(transform: BlockTriangular, places: Indices, lower: Entries) -> Layout:
    """That of R. Its coarse rows hold many nonzeros, so its patches may have to be cut anew. Collective."""
    of_blocks, comm, (rows, columns, _) = transform.layout, transform.layout.comm, lower
    if comm.size == 1:
        return of_blocks
    owners = of_blocks.owner_of(np.concatenate([rows, columns[rows != columns]]))
    nonzeros = sum_over_ranks(comm, np.bincount(owners, minlength=comm.size))
    numbers = comm.allreduce(int(transform.panels.heights @ transform.panels.widths)) / comm.size
    is_even = nonzeros.max() - nonzeros.mean() <= max(_OF_NONZEROS * nonzeros.mean(), _OF_NUMBERS * numbers)
    return of_blocks if is_even else deal_rows(comm, places, lower)


class BlockWavelets(LiftedWavelets):
    """T is `transform`, whose rows are dense panels."""

    family = "block"

    def __init__(self, ordering: Ordering, transform: BlockTriangular, rows: Layout) -> None:
        """`rows` is the layout of the coefficients. Collective."""
        super().__init__(ordering, transform.layout, rows)
        self.transform = transform
        blocks = transform.layout
        self._moves = None if rows is blocks else (blocks.halo(rows.owned), rows.halo(blocks.owned))

    @classmethod
    def restore(cls, record: Record, comm: Comm) -> "BlockWavelets":
        """The wavelets that `store` wrote. Collective."""
        ordering = Ordering.restore(record)
        panels = restored_panels(record, ordering.places, comm)
        transform = BlockTriangular(Layout(comm, panels.rows()), panels, ordering.ends, ordering.places)
        return cls(ordering, transform, coefficient_layout(transform, ordering.places, record.entries("R")))

    def store(self, record: Record) -> None:
        record.replicated |= vars(self.ordering)
        store_panels(record, self.transform.panels)

    def from_blocks(self, block: Floats) -> Floats:
        """A block in the layout of `transform`, moved to that of the coefficients."""
        return block if self._moves is None else self._moves[0].fetch(block)

    def to_blocks(self, coefficients: Floats) -> Floats:
        """The reverse of `from_blocks`."""
        return coefficients if self._moves is None else self._moves[1].fetch(coefficients)

    def log_determinant(self) -> float:
        return -float(self.rows.comm.allreduce(float(np.log(self.transform.panels.diagonal()).sum())))

    def forward(self, values: Floats) -> Floats:
        return self.from_blocks(self.transform.times(self._distinct(values)))

    def forward_transpose(self, coefficients: Floats) -> Floats:
        return self._with_zeros(self.transform.transpose_times(self.to_blocks(coefficients)))

    def inverse(self, coefficients: Floats) -> Floats:
        return self._with_repeats(self.transform.solve(self.to_blocks(coefficients)))

    def inverse_transpose(self, values: Floats) -> Floats:
        return self.from_blocks(self.transform.solve_transposed(self._merged(values)))
