"""A covariance from samples, by multilevel Monte Carlo."""

from functools import partial
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checkpoints import checkpoint, recalled
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.base.reports import Report
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.wavelet import WaveletCovariance
from grfmpi.domains.domain import Domain, require_domain
from grfmpi.inference.mlmc.bases import Basis
from grfmpi.inference.mlmc.counts import grown_counts, reaching
from grfmpi.inference.mlmc.diagnostics import warn_of_constants, warn_of_mismatch, warn_of_ridge
from grfmpi.inference.mlmc.plan import Plan
from grfmpi.inference.mlmc.results import Estimate, raw_estimate, repaired_estimate
from grfmpi.inference.mlmc.saving import restore_sums, saved_sums
from grfmpi.inference.mlmc.sums import Sums
from grfmpi.inference.mlmc.tallies import Tally, start_tally
from grfmpi.linalg.spectrum import extreme_eigenvalues
from grfmpi.methods.regressed import RegressedCovariance
from grfmpi.models.model import Model, require_model
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.memory import replicated_bytes_per_rank, require_memory
from grfmpi.parallel.monitor import Stopwatch, make_report, progress
from grfmpi.parallel.replicated import replicate_from
from grfmpi.parallel.stack import Comm, communicator

_MOST_POINTS = 2**31 - 1  # its tables have 32 bits, whatever PETSc's indices have
_SAMPLE_BYTES = 100  # per point: each rank reads entire samples, and holds a few copies of one


def estimate(
    domain: Domain,
    samples: Any,
    *,
    model: Model | None = None,
    centred: bool = False,
    repair: bool = True,
    counts: Any = None,
    seed: int | None = None,
    wavelets: Any = None,
    comm: Comm | None = None,
) -> Covariance:
    """The covariance that `samples` show, with its statistical error in the report. Collective.

    Args:
        domain: where the field lives: its n points.
        samples: a (count, n) array; a list of (point indices, array) pairs whose sets of indices nest; the
            name of an HDF5 file with /points and /samples, or a list of such; or a function
            `draw(points, count, seed)` that returns a (count, len(points)) array. Ranks call `draw` on their
            own, so it must make no collective call.
        model: sets the wavelets and the taper. By default a Matérn kernel is matched to the samples for that.
        centred: the mean is known to be zero. Otherwise the ensemble's mean is removed, and kept as `cov.mean`.
        repair: make the estimate positive definite, with a sparse `precision`. False gives the paper's raw one.
        counts: for a function: the number of samples on all points, from which the coarser resolutions' follow;
            the numbers to draw at each resolution, from coarse to fine; or, below 1, the relative error to reach.
        seed: for a function: fixes the seeds that it is given. None draws one; see report["ensemble_seed"].
        wavelets: on a curve, the orders (d, d̃) of spline wavelets, or {} to have them chosen. A coarse sample
            then holds the averages on a coarser curve. By default the wavelets are lifted.
        comm: the ranks that share the work; by default all.

    Returns:
        A covariance in the samples' unit, squared. `report["error"]` is its expected relative error.

    Raises:
        ValueError: on all ranks, for bad input or a simulator that fails.

    Example:
        >>> line = grfmpi.points(np.arange(1.0, 21.0)[:, None])
        >>> walks = np.random.default_rng(1).standard_normal((2000, 20)).cumsum(axis=1)
        >>> cov = grfmpi.estimate(line, walks)
        >>> round(float(cov.apply(np.eye(20))[4, 9]))  # of a random walk's steps 5 and 10
        5
    """
    comm, watch = communicator(comm), Stopwatch()
    with together(comm):
        domain, model = require_domain("domain", domain), None if model is None else require_model(model)
        for name, value in (("centred", centred), ("repair", repair)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if len(domain) > _MOST_POINTS:
            raise InputError(f"estimate takes at most {_MOST_POINTS:,} points, not {len(domain):,}. Take a subset.")
    needed = _SAMPLE_BYTES * len(domain) + replicated_bytes_per_rank(comm, len(domain))
    require_memory(comm, needed, f"Reading samples of {len(domain):,} points", "Use fewer ranks per machine.")
    plan = Plan(domain, samples, model, counts, seed, wavelets, comm, watch)
    with watch.stage("pattern"):
        basis = plan.basis(repair)
        origin = np.zeros(len(domain)) if centred else plan.first_sample
        sizes = np.array([basis.size_of(source) for source in plan.sources])
        pattern = basis.neighbourhoods(sizes, plan.expected_samples()) if repair else basis.taper()
        sums = Sums(basis.layout, pattern, sizes, pairs=bool(repair))
    varies = np.zeros(len(domain), bool)
    if (state := recalled()) is not None:
        restore_sums(state, sums, varies)
        del state
    while True:
        with watch.stage("samples"):
            constants = _accumulate(plan, basis, origin, sums, varies)
        with watch.stage("repair" if repair else "assembly"):
            result = (repaired_estimate if repair else raw_estimate)(basis, sums, centred)
        if plan.target is None or result.error <= plan.target:
            break
        plan.counts = grown_counts(plan.counts, result.error, plan.target)

    warn_of_constants(constants, centred)
    warn_of_ridge(result.ridge)
    warn_of_mismatch(sums, plan.sources, plan.wavelets is not None)
    with watch.stage("spectrum"):
        spectrum = [1.0, 1.0] if repair else list(extreme_eigenvalues(result.whitened))
    figures = {"spectrum": spectrum, "repaired": bool(repair), "constant_points": constants.tolist()}
    report = make_report(comm, len(domain), watch, **figures, **_figures(plan, sums, result))
    kind = RegressedCovariance if repair else WaveletCovariance
    covariance = kind(domain, result.wavelets, result.whitened, None, report)
    if not centred:
        points, coefficients = (
            result.wavelets.points,
            sums.layout.halo(result.wavelets.rows.owned).fetch(result.mean[:, None]),
        )
        own = origin[points.owned] + result.wavelets.inverse(coefficients)[:, 0]
        covariance.mean = replicate_from(comm, len(domain), points.owned, own)
    return covariance


def _accumulate(plan: Plan, basis: Basis, origin: Floats, sums: Sums, varies: np.ndarray) -> Indices:
    """Bring the sums up to the counts, and return the points that never varied. `varies` is this rank's record."""

    def state(tally: Tally) -> Record:
        tally.settle()
        return saved_sums(sums, varies)

    work = np.subtract(plan.counts, sums.done) @ [len(source.indices) for source in plan.sources]
    with progress("samples", float(work)) as advance:
        # Coarse samples are cheap, so a simulator that cannot give them fails early.
        for resolution, source in enumerate(plan.sources):
            if sums.done[resolution] >= plan.counts[resolution]:
                continue
            tally, first = start_tally(sums, resolution, basis, source, origin), plan.first_sample[source.indices]
            for batches in plan.rounds_of(resolution, sums.done[resolution]):
                varies[source.indices] |= (batches.own != first).any(axis=0)
                tally.add(batches)
                advance(sum(batches.widths) * len(source.indices))
                checkpoint(f"{sum(sums.done):,} of {sum(plan.counts):,} samples", partial(state, tally))
            tally.settle()
            del tally
    constants = np.flatnonzero(sum_over_ranks(sums.layout.comm, varies.astype(np.int32)) == 0)
    if len(constants) == len(varies):
        raise InputError("The samples are all the same, so they show no covariance. Were they drawn with one seed?")
    return constants


def _figures(plan: Plan, sums: Sums, result: Estimate) -> Report:
    sizes, ends = [len(source.indices) for source in plan.sources], result.wavelets.ends
    return {
        "nu": plan.nu,
        "error": result.error,
        "ridge": result.ridge,
        "ensemble_seed": plan.seed,
        "resolutions": sizes,
        "counts": sums.done,
        "cost": int(np.dot(sizes, sums.done)),
        "points_by_level": ends.tolist(),
        "samples_by_level": reaching(sums.done)[np.searchsorted(sums.sizes, ends)].tolist(),
        "error_by_level": result.error_by_level,
        "pattern_nnz_per_row": sums.layout.comm.allreduce(sums.pattern.nnz) / sums.layout.size,
    }
