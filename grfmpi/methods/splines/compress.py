"""The paper's method: a covariance on a closed curve, as a compressed Galerkin matrix in spline wavelets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.covariance.distortion import distortion_limit, warn_of_distortion
from grfmpi.covariance.measure import Measurement, column_error
from grfmpi.covariance.wavelet import WaveletCovariance
from grfmpi.domains.curve import Path, level_of, path_of
from grfmpi.domains.domain import Domain
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.spectrum import extreme_eigenvalues
from grfmpi.methods.splines.basis import SplineBasis
from grfmpi.methods.splines.distortion import CurveProbes
from grfmpi.methods.splines.entries import exact_column
from grfmpi.methods.splines.kink import as_domain
from grfmpi.methods.splines.matrix import Cut, TaperedMatrix, surviving_shares
from grfmpi.methods.splines.quadrature import Quadrature
from grfmpi.methods.splines.taper import Taper, good_moments, read_wavelets
from grfmpi.methods.splines.wavelets import SplineWavelets, own_coefficients
from grfmpi.models.matern import Matern
from grfmpi.models.model import Model
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.stack import Comm

_WIDENINGS = (1, 2, 8, 32, 256)
_CUTS = 4
_ROUNDING = 1e-13
_FINEST_BASE = 11  # the coarsest wavelets cost the square of the quadrature's coarsest level
_SAFE_EIGENVALUE = 1e-6
_BYTES_PER_NODE = 2000
_COARSEST = 1  # going below the paper's coarsest level cuts R's condition from 27,000 to 94 for ν = 3/2
_PROBE_MOMENTS, _PROBE_LEVEL = 14, 12


class _Result(NamedTuple):
    wavelets: SplineWavelets
    whitened: SparseMatrix
    measured: Measurement
    spectrum: tuple[float, float]
    cut: Cut
    distortion: float  # NaN where the error is too large

    def is_definite(self) -> bool:
        """Whether the lowest eigenvalue stands clear of rounding, and of what the threshold can move."""
        return self.spectrum[0] > max(min(_SAFE_EIGENVALUE, self.cut.jitter / 2 or 1.0), 2 * self.cut.threshold)

    def meets(self, tol: float) -> bool:
        return self.measured.bound <= tol and self.is_definite()


def compress_on_curve(
    model: Model, domain: Domain, tol: float | None, wavelets: object, comm: Comm
) -> WaveletCovariance:
    """The covariance of the field's averages against the hat functions of a curve. Collective.

    `wavelets` is None, a pair (d, d̃), or a mapping with any of orders, a, a_prime and d_prime.
    With `tol` None, only the a-priori taper applies.
    """
    watch = Stopwatch()
    require_memory(comm, _BYTES_PER_NODE * len(domain), f"A curve of {len(domain):,} nodes", "Take a lower level.")
    with watch.stage("wavelets"), together(comm):
        path = path_of(domain)
        taper = _first_taper(model, path, level_of(domain), wavelets)
    errors, best = [], None
    for effort in range(len(_WIDENINGS)):
        attempt = _Attempt(model, path, taper, effort, comm, watch)
        result = attempt.result(Cut()) if tol is None else attempt.sparsest_within(tol)
        if best is not None and not (result.meets(tol or 1) and result.distortion < best[1].distortion / 1.5):
            break
        if tol is None or result.meets(tol):
            best = attempt, result
            if tol is None or result.distortion <= distortion_limit(tol) or attempt.matrix.is_full:
                break
            continue
        errors.append(result.measured.error)
        # With the full pattern, or down at rounding, only an error that still falls gives hope.
        exhausted = attempt.matrix.is_full or tol < result.measured.bound < _ROUNDING
        if exhausted and effort and errors[-1] > errors[-2] / 2:
            break
    if best is None:
        raise InputError(_failure(result, tol or 1))
    attempt, result = best
    _warn_of_limits(attempt.matrix, result, tol)
    return WaveletCovariance(domain, result.wavelets, result.whitened, model, attempt.report(result, tol))


def _first_taper(model: Model, path: Path, level: int, wavelets: object) -> Taper:
    pair, options = read_wavelets(wavelets)
    smoothness = model.on(as_domain(path.at(np.arange(256) / 256)[0])).smoothness
    if pair is None and not isinstance(model, Matern):
        smoothness = max(smoothness, _observed_smoothness(model, path, level))
    order = -(2 * smoothness + 1)
    if pair is None:
        return Taper(SplineBasis(2, good_moments(2, order), level, min(level, _COARSEST)), order, **options)
    if pair[1] < (enough := good_moments(pair[0], order)):
        warn(
            f"The wavelets {pair} have too few vanishing moments for a kernel of order {order:g} (ν = {smoothness:g}): "
            f"R's condition and its nonzeros per row grow with the level. Use ({pair[0]}, {enough})."
        )
    return Taper(SplineBasis.of_paper(*pair, level), order, **options)


def _observed_smoothness(model: Model, path: Path, level: int) -> float:
    """ν, to the half-integer below, from the steepest fall of the diagonal between levels. Hints can be wrong."""
    basis = SplineBasis(2, _PROBE_MOMENTS, min(level, _PROBE_LEVEL), min(level, 3))
    shares = surviving_shares(Quadrature(model, path, basis, _resolving_level(path), 4))[1:]
    lost_early = len(shares) < min(2, basis.level - basis.coarsest)
    falls = [math.inf] if lost_early else -np.diff(np.log2(shares))[min(1, max(0, len(shares) - 2)) :]
    return math.floor(min(max(falls, default=0.0), _PROBE_MOMENTS) / 2 - 0.1) + 0.5


def _resolving_level(path: Path) -> int:
    """The coarsest level across whose cells the curve is smooth enough for Gauss's rule."""
    return min(max(7, math.ceil(math.log2(2 * path.bandwidth + 1))), _FINEST_BASE - 1)


class _Attempt:
    """One assembly. Each step of `effort` widens the taper and refines the quadrature."""

    def __init__(self, model: Model, path: Path, taper: Taper, effort: int, comm: Comm, watch: Stopwatch) -> None:
        self._taper = replace(taper, a=taper.a * _WIDENINGS[effort], a_prime=taper.a_prime * _WIDENINGS[effort])
        self._comm, self._watch, basis = comm, watch, taper.basis
        level = min(_resolving_level(path) + effort // 2, _FINEST_BASE)
        order = basis.order + 2 + (taper.operator_order < -5) + (effort + 1) // 2
        with watch.stage("entries"):
            with together(comm):
                quadrature = Quadrature(model, path, basis, level, order)
            self.matrix = TaperedMatrix(quadrature, self._taper, Layout(comm, own_coefficients(basis, comm)))
            self._masses = quadrature.masses()
        with watch.stage("check"), together(comm):
            self._exact = Quadrature(model, path, basis, level + 1, order + 1)
            self._exact_masses = self._exact.masses()
        with watch.stage("check"):
            resolved = replace(basis, level=self.matrix.resolved.bit_length() - 1)
            self._probes = CurveProbes(self._exact, resolved, self.matrix.layout)
        self._columns: dict[int, Floats] = {}

    def sparsest_within(self, tol: float) -> _Result:
        """The result with the highest threshold that meets `tol`; failing that, one with no threshold."""
        jitters = [tol / 30, tol / 1e3, tol / 3e4]
        if self.matrix.coarse_eigenvalue(0.0) > 10 * _SAFE_EIGENVALUE:
            jitters.insert(0, 0.0)
        for jitter in jitters:
            result = self._sparsest(tol, jitter)
            # Jitter mends a singular R, but must not hide a pattern that is too narrow.
            if result.meets(tol) or result.spectrum[0] < -1e-4 or not (result.measured.bound <= tol or jitter):
                break
        return result

    def _sparsest(self, tol: float, jitter: float) -> _Result:
        threshold, budget, uncut = min(self.matrix.coarse_eigenvalue(jitter) / 32, 10 * tol), tol / 2, None
        for _ in range(_CUTS if threshold > 0 else 0):
            # Powers of two, so that rounding on other ranks cannot move the cut.
            threshold, budget = (2.0 ** math.floor(math.log2(value)) for value in (threshold, budget))
            result = self.result(Cut(threshold, budget, jitter), tol)
            if result.meets(tol) and result.distortion <= distortion_limit(tol):
                return result
            uncut = uncut or self.result(Cut(jitter=jitter), tol)
            if not uncut.meets(tol):
                break
            if result.measured.bound > tol:
                budget *= min(0.5, tol / result.measured.bound)
            else:
                threshold = min(threshold / 4, uncut.spectrum[0] / 8)
        return uncut or self.result(Cut(jitter=jitter), tol)

    def result(self, cut: Cut, tol: float = math.inf) -> _Result:
        """R with its error; and with its spectrum, if the error is within `tol`."""
        with self._watch.stage("threshold"):
            whitened = self.matrix.whitened(cut)
            wavelets = SplineWavelets(self._taper.basis, self._comm, self._masses, self.matrix.scales(cut.jitter))
        with self._watch.stage("check"):
            unit = self.matrix.variances.max()  # keeps squares of huge or tiny variances in range
            measured = column_error(
                lambda block: wavelets.inverse(whitened.times(wavelets.inverse_transpose(block))) / unit,
                wavelets.points,
                lambda nodes: self._exact_columns(nodes, wavelets.points) / unit,
            )
            spectrum = extreme_eigenvalues(whitened) if measured.bound <= tol else (math.nan, math.nan)
            distortion = math.nan
            if measured.bound <= tol:
                distortion = self._probes.distortion(whitened, wavelets.scales, self.matrix.variances)
        return _Result(wavelets, whitened, measured, spectrum, cut, distortion)

    def _exact_columns(self, nodes: Indices, points: Layout) -> Floats:
        own, masses = range(points.start, points.start + points.local_size), self._exact_masses
        for node in set(nodes.tolist()) - set(self._columns):
            self._columns[node] = exact_column(self._exact, node, own) / masses[points.owned] / masses[node]
        return np.column_stack([self._columns[node] for node in nodes.tolist()])

    def report(self, result: _Result, tol: float | None) -> dict[str, object]:
        basis = self._taper.basis
        with self._watch.stage("check"):
            whitened_error = self.matrix.whitened_error(result.whitened, result.cut.jitter, self._exact)
        figures = {
            "tol": tol,
            "error": result.measured.error,
            "distortion": result.distortion,
            "whitened_error": whitened_error,
            "spectrum": list(result.spectrum),
            "wavelets": [basis.order, basis.moments],
            "a": self._taper.a,
            "a_prime": self._taper.a_prime,
            "a_priori_nnz_per_row": self.matrix.nnz / basis.size,
            "threshold": result.cut.threshold,
            "floor": result.cut.jitter,
            "resolved_level": self.matrix.resolved.bit_length() - 1,
        }
        return make_report(self._comm, basis.size, self._watch, **figures)


def _warn_of_limits(matrix: TaperedMatrix, result: _Result, tol: float | None) -> None:
    if tol is not None:
        warn_of_distortion(result.distortion, tol, "Take wavelets with more vanishing moments, or a lower level.")
    if matrix.resolved < matrix.layout.size:
        level = matrix.resolved.bit_length() - 1
        warn(
            f"This kernel is so smooth that the entries beyond level {level} are lost to cancellation in double "
            f"precision. Finer wavelets are taken as uncorrelated, with a tiny variance; the measured error of "
            f"{result.measured.error:.1e} includes that. The nodes of curve:{level} hold all that can be resolved."
        )
    if result.cut.jitter:
        warn(
            f"R is nearly singular, so each wavelet's variance was raised by {result.cut.jitter:.1e} of the largest, "
            "or by 1 % if that is less. The measured error includes this jitter."
        )
    if tol is None and result.spectrum[0] <= 0:
        warn("With the a-priori taper alone R is not positive definite, and cannot be sampled from. Give a tol.")


def _failure(result: _Result, tol: float | None) -> str:
    error = result.measured.bound
    if tol is not None and result.measured.bound > tol:
        cause = "double precision allows no less" if error < 1e-7 else "the kernel or the curve is too rough"
        return f"The error came down to {error:.1e}, not to tol = {tol:g}: {cause}. Raise tol, or use grfmpi.points."
    return (
        f"R stays indefinite or singular (lowest eigenvalue {result.spectrum[0]:.1e}). Check that the kernel is a "
        "covariance and that the curve does not touch itself, or pass the nodes to grfmpi.points."
    )
