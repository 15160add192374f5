"""What is settled before any sum is taken: the resolutions, their counts, and the smoothness."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from grfmpi.base.arrays import Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.inference.mlmc.bases import Basis, PointBasis
from grfmpi.inference.mlmc.counts import SampleRequest, papers_counts, reaching, read_counts, resolution_sizes
from grfmpi.inference.mlmc.diagnostics import warn_of_repeats
from grfmpi.inference.mlmc.smoothness import fitted_matern
from grfmpi.inference.mlmc.sources import Simulator, Source, paths_in, simulated_source, stored_sources
from grfmpi.inference.mlmc.spline_basis import CurveBasis, nodes_of, spline_ends
from grfmpi.inference.mlmc.stencils import intrinsic_dimension
from grfmpi.inference.mlmc.stream import Round, pilot_rounds, remaining_rounds
from grfmpi.methods.lifted.compress import require_room_to_compress
from grfmpi.models.matern import Matern
from grfmpi.models.model import Model
from grfmpi.models.placing import nearest_kernel_on
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.monitor import Stopwatch
from grfmpi.parallel.replicated import broadcast
from grfmpi.parallel.stack import Comm
from grfmpi.parallel.streams import agreed_seed

# Averages are smoother than the field on the finest scales, so ν is taken from one point in so many.
_AVERAGED = {"curve": 12, "cells": 16}
_DIMENSIONS = {"curve": 1, "lonlat": 2, "sphere": 2, "cells": 2, "mesh": 2}
_ERROR_CONSTANT = 4.0  # M times the squared relative error of M samples


class Plan:
    """The same on any number of ranks, but for who holds the pilot's batches.

    Attributes:
        sources, counts: each resolution's samples and how many of them to take, from coarse to fine.
        target: the error at which to stop, if the counts are only a start.
        pilot: the first samples on all points, which are yet to be summed.
        first_sample: the very first of them.
        nu: the smoothness that the pilot shows; None if too few points vary.
    """

    sources: list[Source]

    def __init__(
        self,
        domain: Domain,
        samples: Any,
        model: Model | None,
        counts: Any,
        seed: int | None,
        wavelets: Any,
        comm: Comm,
        watch: Stopwatch,
    ) -> None:
        """Collective."""
        self._domain, self._comm, self.wavelets = domain, comm, wavelets
        self.seed = agreed_seed(comm, seed) if callable(samples) else None
        with watch.stage("levels"):
            with together(comm):
                request = self._read(samples, counts)
            require_room_to_compress(comm, len(domain))
            kernel = None if model is None else nearest_kernel_on(model, domain, comm)
            # With no model, times and heights count as further axes.
            plain = Domain(domain.comparable_coordinates(), domain.weights) if domain.has_steps else domain
            positions = plain.points if kernel is None else kernel.positions
            self._hierarchy = Hierarchy(positions, comm, on_first_rank(comm, self._resolution_by_point))
            if self.seed is not None:
                self.sources = self._simulated(samples, request, self.seed)
        with watch.stage("samples"):
            self.pilot = pilot_rounds(self.sources[-1], request.finest, comm)
            self.first_sample = broadcast(comm, self.pilot[0].own[:1].copy())[0]
        with watch.stage("smoothness"):
            finest = max(1, len(domain) // _AVERAGED.get(domain.kind, 1))
            fitted = fitted_matern(self._hierarchy, self.pilot, self.first_sample, finest)
            self.nu = None if fitted is None else fitted.nu
            self._kernel = kernel or (fitted or Matern(0.5, np.ptp(positions, axis=0).max() or 1.0)).on(plain)
        if self.wavelets is None:
            warn_of_repeats(self._hierarchy, self.pilot)
        self.target, sizes = request.target, [len(source.indices) for source in self.sources]
        self.counts = request.by_level or papers_counts(
            sizes, request.finest, self._kernel.smoothness, self._dimension()
        )

    def basis(self, regress: bool) -> Basis:
        """The coordinates in which to sum. Collective."""
        if self.wavelets is None:
            return PointBasis(self._hierarchy, self._kernel, regress)
        return CurveBasis(self._domain, self.wavelets, self._kernel.smoothness, self._comm)

    def rounds_of(self, resolution: int, done: int) -> Iterator[Round]:
        """A resolution's samples from `done` on. The pilot is used up, or dropped if a checkpoint is past its start."""
        if resolution == len(self.sources) - 1:
            if done:
                self.pilot.clear()
            while self.pilot:
                done += sum(self.pilot[0].widths)
                yield self.pilot.pop(0)
        yield from remaining_rounds(self.sources[resolution], done, self.counts[resolution], self._comm)

    def expected_samples(self) -> Indices:
        """About how many samples will reach each resolution in the end."""
        reached = reaching(self.counts)
        return reached * (1 if self.target is None else max(1, int(_ERROR_CONSTANT / self.target**2 / reached[0])))

    def _read(self, samples: Any, counts: Any) -> SampleRequest:
        self.sources = [] if callable(samples) else stored_sources(self._domain, samples)
        if self.sources and counts is not None:
            raise InputError(
                "`counts` is for a function that draws samples. All stored samples are used; leave it out."
            )
        # Our files of a curve hold averages, which differ from one resolution to the next.
        if self.wavelets is None and self._domain.kind == "curve" and len(self.sources) > 1 and paths_in(samples):
            self.wavelets = {}
        if self.wavelets is not None:
            self._spline_ends = spline_ends(self._domain, self.wavelets, self.sources)
        stored = [source.stored or 0 for source in self.sources]
        return SampleRequest(stored[-1], stored) if stored else read_counts(counts)

    def _resolution_by_point(self) -> Indices | None:
        if len(self.sources) < 2 or self.wavelets is not None:
            return None
        resolutions = np.empty(len(self._domain), np.int32)
        for resolution, source in reversed(list(enumerate(self.sources))):
            resolutions[source.indices] = resolution
        return resolutions

    def _simulated(self, draw: Simulator, request: SampleRequest, seed: int) -> list[Source]:
        domain, hierarchy, lifted = self._domain, self._hierarchy, self.wavelets is None
        sizes = resolution_sizes(hierarchy.ends if lifted else self._spline_ends, self._dimension(), request)
        coarse = [np.sort(hierarchy.order[:size]) if lifted else nodes_of(domain, size) for size in sizes[:-1]]
        return [simulated_source(domain, draw, indices, seed) for indices in [*coarse, np.arange(len(domain))]]

    def _dimension(self) -> int:
        domain = self._domain
        if not domain.has_steps and domain.kind in _DIMENSIONS:
            return 3 if domain.tetrahedra is not None else _DIMENSIONS[domain.kind]
        return int(np.clip(round(intrinsic_dimension(self._hierarchy)), 1, domain.coordinates(slice(1)).shape[1]))
