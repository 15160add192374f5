"""What every covariance offers its users, however it is held."""

import os
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array, one_of
from grfmpi.base.record import Record
from grfmpi.base.reports import Figures, Report
from grfmpi.covariance.draws import Draw, Draws, block_width
from grfmpi.covariance.modes import Modes, leading_modes
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import PETSc

METHODS = ("contour", "cholesky")


class Covariance(ABC):
    """The covariance matrix K of a field on a domain. `compress`, `estimate` and `load` make one.

    Every method is collective.

    Attributes:
        domain: where the field lives.
        report: the measured error, the sizes and the times, and the seed of the latest samples. It is output
            only: changing it changes nothing else.

    Example:
        >>> cov = grfmpi.compress(grfmpi.Matern(nu=0.5, length=0.3), grfmpi.sphere(2))
        >>> isinstance(cov, grfmpi.Covariance), cov.report["error"] < 1e-3
        (True, True)
    """

    representation: ClassVar[str]  # the name under which files store this kind of covariance

    def __init__(self, domain: Domain, layout: Layout, model: Model | None, report: Report) -> None:
        self.domain, self.layout, self.model, self.figures = domain, layout, model, Figures(report)
        self.report = self.figures.report
        self.description = None if model is None else model.description()

    @abstractmethod
    def multiply(self, block: Floats) -> Floats:
        """K times a block in `layout`."""

    @abstractmethod
    def draw(self, seed: int, first: int, count: int) -> Floats:
        """A block in `layout` of the samples numbered from `first`."""

    @abstractmethod
    def store(self, record: Record) -> None:
        """Add to `record` what rebuilds this covariance on any number of ranks."""

    @property
    def owned(self) -> Indices:
        """The user's index of each of this rank's rows."""
        return self.layout.owned.copy()

    @property
    def matrix(self) -> PETSc.Mat | None:
        """R, the covariance in wavelet coordinates, or None where there is none."""
        return None

    @property
    def precision(self) -> PETSc.Mat | None:
        """A sparse precision, or None where there is none."""
        return None

    def apply(self, v: Any) -> Any:
        """The product K v, in the shape and the type of `v`.

        Args:
            v: an array of shape (n,) or (n, k), the same on all ranks; or a PETSc.Vec that holds the rows `owned`.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(length=1.0), grfmpi.points([0.0, 1.0, 2.0]))
            >>> cov.apply([1, 0, 0]).round(2)  # the first column, exp(-distance)
            array([1.  , 0.37, 0.14])
        """
        layout = self.layout
        if isinstance(v, PETSc.Vec):
            with together(layout.comm):
                if v.getLocalSize() != layout.local_size:
                    raise InputError(
                        f"v has {v.getLocalSize()} rows on rank {layout.comm.rank}, "
                        f"but cov.owned has {layout.local_size}."
                    )
                local = finite_array("v", v.array_r.copy())
            return layout.vector(self.multiply(local[:, None]))
        with together(layout.comm):
            whole = finite_array("v", v)
            if whole.ndim not in (1, 2) or len(whole) != layout.size:
                raise InputError(f"v must have shape ({layout.size},) or ({layout.size}, k), not {whole.shape}.")
        columns = whole.reshape(layout.size, -1)
        result, width = np.empty(columns.shape), block_width(layout)
        for first in range(0, columns.shape[1], width):
            part = slice(first, first + width)
            result[:, part] = layout.gather(self.multiply(np.ascontiguousarray(columns[layout.owned, part])))
        return result.reshape(whole.shape)

    def sample(
        self, count: int = 1, *, seed: int | None = None, first: int = 0, method: str = "contour", local: bool = False
    ) -> Floats:
        """Fields with mean zero and this covariance, shape (count, n).

        Args:
            count: how many.
            seed: one seed gives one field on any number of ranks. None draws one; see report["seed"].
            first: the number of the first sample, so that a long series can be drawn in pieces.
            method: "contour"; "cholesky", which factors R once and needs scikit-sparse; or, for a Whittle–Matérn
                field on a curve, "operator". For one seed they give different fields, of the same distribution.
            local: return only the columns `owned`, and gather nothing.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(2))
            >>> fields = cov.sample(10, seed=1)
            >>> fields.shape
            (10, 96)
            >>> np.allclose(cov.sample(2, seed=1, first=8), fields[8:])
            True
        """
        return self.draws(method).collect(count, seed, first, local)

    def draws(self, method: str = "contour") -> Draws:
        """The series of samples, to be taken block by block."""
        with together(self.layout.comm):
            one_of("method", method, METHODS)
        draw = self.draw if method == "contour" else self.cholesky_draw()
        self.figures.note({"method": method})
        return Draws(self.layout, draw, self.figures)

    def cholesky_draw(self) -> Draw:
        """Like `draw`, with a Cholesky factor for the square root."""
        raise InputError(
            "The Cholesky method factors the wavelet matrix R, and this covariance has none. Use the default method."
        )

    def modes(self, count: int) -> Modes:
        """The leading Karhunen–Loève pairs, with `eigenvalues`, `modes`, `share` and `sample()`.

        Args:
            count: how many; at most the number of points.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(nu=1.5, length=1.0), grfmpi.sphere(2))
            >>> cov.modes(4).eigenvalues.round(1)  # the spherical harmonics of degrees 0 and 1
            array([4.6, 1.4, 1.4, 1.4])
        """
        return leading_modes(
            self.multiply, self.layout, self.domain.weights, count, self.total_variance(), self.figures
        )

    def local_variances(self) -> Floats | None:
        """The diagonal of K on the rows `owned`, where it can be had with no products."""
        return None

    def total_variance(self) -> float | None:
        """Σ weights · diag(K), where it can be had with no products."""
        return None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file that `load` reads on any number of ranks.

        Args:
            path: the file. An old one is replaced only once the new one is complete.

        Example:
            >>> grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(2)).save("cov.h5")
            >>> len(grfmpi.load("cov.h5").domain)
            96
        """
        from grfmpi.io.archive import write_covariance  # h5py loads only for those who need it

        record = Record({"form": self.representation, "report": self.figures.to_store(), "model": self.description})
        self.store(record)
        write_covariance(path, self.domain, record, self.layout.comm)
