"""The interface that both families of wavelets share."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.record import Record
from grfmpi.parallel.layout import Layout


class Wavelets(ABC):
    """An invertible transform T from a field's values to its coefficients. All methods are collective.

    Each maps one block to another, and leaves its argument alone.

    Attributes:
        family: the name under which files store this family.
        points: the layout of values; its indices are the user's.
        rows: the layout of coefficients; its indices are places in the order from coarse to fine.
        ends: the number of coefficients up to and including each level.
        noise_keys: for each of this rank's coefficients, the index that keys its random numbers.
    """

    family: ClassVar[str]
    points: Layout
    rows: Layout
    ends: Indices
    noise_keys: Indices

    @abstractmethod
    def forward(self, values: Floats) -> Floats:
        """T values."""

    @abstractmethod
    def forward_transpose(self, coefficients: Floats) -> Floats:
        """T' coefficients."""

    @abstractmethod
    def inverse(self, coefficients: Floats) -> Floats:
        """inv(T) coefficients."""

    @abstractmethod
    def inverse_transpose(self, values: Floats) -> Floats:
        """inv(T)' values."""

    @abstractmethod
    def log_determinant(self) -> float:
        """log |det T|, on the distinct points."""

    @abstractmethod
    def store(self, record: Record) -> None:
        """Add to `record` what rebuilds T on any number of ranks."""

    def level_of(self, indices: Indices) -> Indices:
        """The level of each coefficient, counted from 0."""
        return np.searchsorted(self.ends, indices, side="right")
