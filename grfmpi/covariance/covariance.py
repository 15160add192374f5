"""What every covariance offers its users, however it is held."""

import os
from abc import abstractmethod
from typing import Any, ClassVar

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, one_of
from grfmpi.base.record import Record
from grfmpi.base.reports import Figures, Report
from grfmpi.covariance.draws import Draw, Draws
from grfmpi.covariance.linear import CovarianceOperator
from grfmpi.covariance.means import checked_mean, warn_of_unused_mean
from grfmpi.covariance.modes import Modes, leading_modes
from grfmpi.covariance.vectors import UserRows
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import PETSc

METHODS = ("contour", "cholesky")


class Covariance(CovarianceOperator):
    """The covariance matrix K of a field on a domain. `compress`, `estimate` and `load` make one.

    Every method is collective.

    Attributes:
        domain: where the field lives.
        mean: the ensemble's mean at each point, for an estimate that removed one; else None.
        report: the measured error, the sizes and the times, and the seed of the latest samples. It is output
            only: changing it changes nothing else.

    Example:
        >>> cov = grfmpi.compress(grfmpi.Matern(nu=0.5, length=0.3), grfmpi.sphere(2))
        >>> isinstance(cov, grfmpi.Covariance), cov.report["error"] < 1e-3
        (True, True)
    """

    representation: ClassVar[str]  # the name under which files store this kind of covariance

    def __init__(self, domain: Domain, layout: Layout, model: Model | None, report: Report) -> None:
        super().__init__(layout, domain.split, Figures(report))
        self.domain, self.model = domain, model
        self.mean: Floats | None = None
        self.report = self.figures.report
        self.description = None if model is None else model.description()

    @abstractmethod
    def draw(self, seed: int, first: int, count: int) -> Floats:
        """A block in `layout` of the samples numbered from `first`."""

    @abstractmethod
    def store(self, record: Record) -> None:
        """Add to `record` what rebuilds this covariance on any number of ranks."""

    @property
    def matrix(self) -> PETSc.Mat | None:
        """R, the covariance in wavelet coordinates, or None where there is none."""
        return None

    @property
    def precision(self) -> PETSc.Mat | None:
        """A sparse precision, or None where there is none."""
        return None

    def sample(
        self,
        count: int = 1,
        *,
        seed: int | None = None,
        first: int = 0,
        method: str = "contour",
        local: bool = False,
        mean: Any = None,
    ) -> Floats:
        """Fields with this covariance, shape (count, n).

        Args:
            count: how many.
            seed: one seed gives one field on any number of ranks. None draws one; see report["seed"].
            first: the number of the first sample, so that a long series can be drawn in pieces.
            method: "contour"; "cholesky", which factors R once and needs scikit-sparse; or, for a Whittle–Matérn
                field on a curve, "operator". For one seed they give different fields, of the same distribution.
            local: return only the columns `owned`, and gather nothing.
            mean: one number, or one per point such as `cov.mean`. By default it is zero.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(2))
            >>> fields = cov.sample(10, seed=1)
            >>> fields.shape
            (10, 96)
            >>> np.allclose(cov.sample(2, seed=1, first=8), fields[8:])
            True
        """
        draw, rows = self.draw_by(method), self.user_rows if local else UserRows(self.layout)
        draws = Draws(rows.layout, lambda *which: rows.outward(draw(*which)), self.figures)
        if mean is None:
            warn_of_unused_mean(self)
            return draws.collect(count, seed, first, local)
        with together(self.layout.comm):
            mean = checked_mean(mean, self.layout.size)
        samples = draws.collect(count, seed, first, local)
        samples += mean[rows.layout.owned] if local else mean
        return samples

    def draws(self, method: str = "contour") -> Draws:
        """The series of samples, to be taken block by block."""
        return Draws(self.layout, self.draw_by(method), self.figures)

    def draw_by(self, method: str) -> Draw:
        """Like `draw`, by the method that a user names."""
        with together(self.layout.comm):
            one_of("method", method, METHODS)
        draw = self.draw if method == "contour" else self.cholesky_draw()
        self.figures.note({"method": method})
        return draw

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
        rows, weights = self.user_rows, self.domain.weights
        return leading_modes(
            rows.around(self.multiply), rows.layout, weights, count, self.total_variance(), self.figures
        )

    def local_variances(self) -> Floats | None:
        """The diagonal of K on this rank's rows of `layout`, where it can be had with no products."""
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
        if self.mean is not None:
            record.replicated["mean"] = self.mean
        write_covariance(path, self.domain, record, self.layout.comm)
