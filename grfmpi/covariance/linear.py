"""A covariance as a linear operator: its products, its root, its inverse and its determinant."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.base.reports import Figures
from grfmpi.covariance.vectors import UserRows, default_split, on_array, on_vector, split_of
from grfmpi.linalg.krylov import LogDeterminant
from grfmpi.linalg.shell import BlockMap, shell_matrix
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI, PETSc

_SAME_VALUE = 1e-6  # relative to a vector's largest
_LOOSEST_LOGDET = 1e-3


class CovarianceOperator(ABC):
    """K = S S'. A kind of covariance gives the maps on blocks, and users get those on arrays and vectors."""

    def __init__(self, layout: Layout, split: tuple[int, ...] | None, figures: Figures) -> None:
        self.layout, self.figures, self.user_rows = layout, figures, UserRows(layout, split)
        self._noise_rows: dict[tuple[int, ...], UserRows] = {}

    @property
    @abstractmethod
    def noise_layout(self) -> Layout:
        """That of S's columns. Their indices do not depend on the ranks."""

    @property
    @abstractmethod
    def distinct_points(self) -> int:
        """K's rank: points that always have the same value count once."""

    @property
    @abstractmethod
    def root_error(self) -> float:
        """The most by which S S' is off K, relative to K, in any direction."""

    @abstractmethod
    def multiply(self, block: Floats) -> Floats:
        """K times a block in `layout`."""

    @abstractmethod
    def multiply_root(self, noise: Floats) -> Floats:
        """S times a block in `noise_layout`."""

    @abstractmethod
    def multiply_root_transpose(self, block: Floats) -> Floats:
        """S' times a block in `layout`."""

    @abstractmethod
    def multiply_inverse(self, block: Floats) -> Floats:
        """A solution x of K x = block, for a block in K's range. It is linear and symmetric."""

    @abstractmethod
    def log_determinant(self, tolerance: float) -> LogDeterminant:
        """That of K on the distinct points, aiming at an error of `tolerance` per point."""

    def onto_range(self, block: Floats) -> Floats:
        """A projection on K's range, which gives repeated points one value."""
        return block

    def is_in_range(self, block: Floats) -> bool:
        """Whether all repeats of a point have one value."""
        if self.distinct_points == self.layout.size:
            return True
        parts = np.abs([self.onto_range(block) - block, block]).max(axis=1, initial=0.0)
        self.layout.comm.Allreduce(MPI.IN_PLACE, parts, MPI.MAX)
        return bool((parts[0] <= _SAME_VALUE * parts[1]).all())

    @property
    def owned(self) -> Indices:
        """The user's index of each of this rank's rows, in a PETSc.Vec and with `local=True`."""
        return self.user_rows.owned

    @property
    def noise_size(self) -> int:
        """How many random numbers make one field: the number of columns of the root S."""
        return self.noise_layout.size

    @property
    def operator(self) -> PETSc.Mat:
        """K as a new matrix-free PETSc.Mat, on vectors that hold the rows `owned`. Collective."""
        return shell_matrix(self.user_rows.layout, self.user_rows.around(self.multiply))

    def apply(self, v: Any, *, out: PETSc.Vec | None = None) -> Any:
        """The product K v, in the shape and the type of `v`.

        Args:
            v: an array of shape (n,) or (n, k), the same on all ranks; or a PETSc.Vec that holds the rows `owned`.
            out: a PETSc.Vec like `v`, to hold the result.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(length=1.0), grfmpi.points([0.0, 1.0, 2.0]))
            >>> cov.apply([1, 0, 0]).round(2)  # the first column, exp(-distance)
            array([1.  , 0.37, 0.14])
        """
        return self._on_field(self.multiply, v, out)

    def root(self, noise: Any, *, out: PETSc.Vec | None = None) -> Any:
        """S noise, where K = S S'. For standard normal noise it is a sample. S does not depend on the ranks.

        Args:
            noise: an array of shape (noise_size,) or (noise_size, k), the same on all ranks; or a PETSc.Vec of
                that size, split among the ranks in any way.
            out: a PETSc.Vec that holds the rows `owned`, for the result. By default a Vec gives a new one.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(length=1.0), grfmpi.points([0.0, 1.0, 2.0]))
            >>> root = cov.root(np.eye(cov.noise_size))
            >>> (root @ root[0]).round(2)
            array([1.  , 0.37, 0.14])
        """
        if not isinstance(noise, PETSc.Vec):
            return on_array(self.multiply_root, "noise", noise, self.noise_layout, self.layout, out)
        source = self._noise_in(split_of("noise", noise, self.noise_layout))
        return on_vector(self.multiply_root, "noise", noise, source, self.user_rows, out)

    def root_transpose(self, v: Any, *, out: PETSc.Vec | None = None) -> Any:
        """S' v, with `noise_size` rows. It turns a gradient by the field into the gradient by the noise.

        Args:
            v: an array of shape (n,) or (n, k), the same on all ranks; or a PETSc.Vec that holds the rows `owned`.
            out: a PETSc.Vec of size `noise_size`, split in any way, for the result. A new one has PETSc's default
                split, or that of `v` if the points came with `local=True` and the sizes agree.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(variance=4.0), grfmpi.points([0.0, 1.0, 2.0]))
            >>> round(float(np.linalg.norm(cov.root_transpose([1, 0, 0]))), 2)  # the first point's sd
            2.0
        """
        if not isinstance(v, PETSc.Vec):
            return on_array(self.multiply_root_transpose, "v", v, self.layout, self.noise_layout, out)
        if out is not None:
            split = split_of("out", out, self.noise_layout)
        elif self.user_rows.split is not None and self.noise_size == self.layout.size:
            split = self.user_rows.split
        else:
            split = default_split(self.noise_layout)
        return on_vector(self.multiply_root_transpose, "v", v, self.user_rows, self._noise_in(split), out)

    def solve(self, v: Any, *, out: PETSc.Vec | None = None) -> Any:
        """The x with K x = v. Repeats of a point must have one value in `v`; only the sum of theirs in x is fixed.

        Args:
            v: an array of shape (n,) or (n, k), the same on all ranks; or a PETSc.Vec that holds the rows `owned`.
            out: a PETSc.Vec like `v`, to hold the result.

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(), grfmpi.points([0.0, 1.0, 2.0]))
            >>> cov.solve(cov.apply([1, 2, 3])).round(6)
            array([1., 2., 3.])
        """

        def checked(block: Floats) -> Floats:
            if not self.is_in_range(block):
                raise InputError(
                    f"K x = v has no solution: {self.layout.size - self.distinct_points:,} points repeat others, "
                    "so K is singular, and v differs between repeats. Give them one value, or remove them."
                )
            return self.multiply_inverse(block)

        return self._on_field(checked, v, out)

    def logdet(self) -> float:
        """The logarithm of det K. report["logdet_error"] then bounds its absolute error.

        Repeats of a point count once, with a warning, as they do in v' solve(v).

        Example:
            >>> cov = grfmpi.compress(grfmpi.Matern(length=1.0), grfmpi.points([0.0, 1.0]))
            >>> round(cov.logdet(), 3)  # log(1 - exp(-2))
            -0.145
        """
        value, error = self._log_determinant
        if repeats := self.layout.size - self.distinct_points:
            warn(f"{repeats:,} of the points repeat others, so K is singular. This logdet is on the distinct points.")
        self.figures.note({"logdet": value, "logdet_error": error})
        return value

    @cached_property
    def _log_determinant(self) -> LogDeterminant:
        return self.log_determinant(min(self.figures.get("tol") or _LOOSEST_LOGDET, _LOOSEST_LOGDET) / 2)

    def _on_field(self, function: BlockMap, v: Any, out: PETSc.Vec | None) -> Any:
        if isinstance(v, PETSc.Vec):
            return on_vector(function, "v", v, self.user_rows, self.user_rows, out)
        return on_array(function, "v", v, self.layout, self.layout, out)

    def _noise_in(self, split: tuple[int, ...]) -> UserRows:
        return self._noise_rows.setdefault(split, UserRows(self.noise_layout, split))
