"""From the options to a model and a covariance."""

from collections.abc import Callable, Mapping
from typing import Any

from grfmpi.base.checks import InputError, warn
from grfmpi.cli.options.declarations import MODEL_KEYS, CompressionOptions, ModelOptions, StoredOptions, WaveletOptions
from grfmpi.cli.options.places import load_domain
from grfmpi.covariance.covariance import Covariance
from grfmpi.io.sites import Sites
from grfmpi.models.described import stationary_from
from grfmpi.models.families import OPERATOR, family_named
from grfmpi.models.model import Model, Sum
from grfmpi.parallel.stack import Comm

Term = Mapping[str, Any]

_TAPER = {"taper-a": "a", "taper-a-prime": "a_prime", "taper-d-prime": "d_prime"}
_BUILD_KEYS = [*MODEL_KEYS, "domain", "cells", "wavelets", *_TAPER]


def model_terms(settings: ModelOptions) -> list[Term]:
    """The model's options that the user set, for each term of the sum."""
    settings.either(["kappa", "beta"], ["nu", "length"], "either pair fixes the Whittle–Matérn model")
    shared = {name: settings[name] for name in settings.given(*settings.component_keys())}
    typed = {name: shared[name] for name in settings.typed(*shared)}
    if typed and len(settings.component) > 1:
        warn(f"--{next(iter(typed))} applies to each of the {len(settings.component)} components in {settings.config}.")
    terms = [shared | component | typed for component in settings.component or [{}]]
    return [_without_leftovers(term, typed) for term in terms]


def _without_leftovers(term: Term, typed: Term) -> Term:
    """Less what means nothing to its family: straight-line distance, and a config file's ν under a typed --kernel."""
    if _is_operator(term):
        return term
    lacking = {"nu", "distance"}.difference(family_named(term.get("kernel", "matern")).arguments())
    idle = {name for name in lacking if name == "nu" and "kernel" in typed and name not in typed}
    if "distance" in lacking and term.get("distance") == "chordal":
        idle.add("distance")
    return {name: value for name, value in term.items() if name not in idle}


def model_columns(settings: ModelOptions) -> list[str]:
    """The columns or point fields that the model needs."""
    values = (term.get(key) for term in model_terms(settings) for key in ("kappa", "length") if _is_operator(term))
    return [value for value in values if isinstance(value, str)]


def make_model(settings: ModelOptions, sites: Sites, source: str | None = None) -> Model:
    """The model, for `sites` that hold its `model_columns` and came from the file `source`. Collective."""
    terms = model_terms(settings)
    models = [_whittle_matern(term, sites, source) if _is_operator(term) else _stationary(term) for term in terms]
    return Sum(*models) if len(models) > 1 else models[0]


def stored_covariance(settings: StoredOptions, comm: Comm) -> Covariance | None:
    """What --covariance names, if it counts. Collective."""
    settings.either(["covariance"], _BUILD_KEYS, "a stored covariance has its own domain and model")
    if not settings.covariance:
        return None
    from grfmpi.methods.load import load

    return load(settings.covariance, comm=comm)


def sites_and_covariance(
    settings: CompressionOptions, comm: Comm, before_work: Callable[[Sites], object] | None = None
) -> tuple[Sites, Covariance]:
    """The stored covariance, or else a new one. `before_work(sites)` may refuse before it is computed. Collective."""
    if isinstance(settings, StoredOptions) and (stored := stored_covariance(settings, comm)) is not None:
        if settings.typed("tol", "radius"):
            warn(f"--{settings.typed('tol', 'radius')[0]} has no effect on a stored covariance.")
        sites = Sites.of(stored.domain)
        if before_work:
            before_work(sites)
        return sites, stored
    from grfmpi.methods.compress import compress

    sites = load_domain(settings, comm, model_columns(settings))
    model = make_model(settings, sites, settings.domain)
    if before_work:
        before_work(sites)
    return sites, compress(model, sites.domain, tol=settings.tol, wavelets=wavelets_option(settings), comm=comm)


def wavelets_option(settings: WaveletOptions) -> Any:
    """The argument `wavelets` that --wavelets and the taper's options stand for."""
    orders = settings.wavelets and tuple(settings.wavelets)
    taper = {_TAPER[name]: settings[name] for name in settings.given(*_TAPER)}
    return {"orders": orders} | taper if taper else orders


def _is_operator(term: Term) -> bool:
    return term.get("kernel") == OPERATOR


def _stationary(term: Term) -> Model:
    if "diffusion" in term:
        raise InputError("--diffusion needs --kernel whittle-matern. Other kernels take --length A,B and --angles.")
    if "kappa" in term or "beta" in term:
        raise InputError("--kappa and --beta need --kernel whittle-matern. The Matérn kernel takes --nu and --length.")
    if str(term.get("length")).lower() == "fit":
        raise InputError("--length fit needs observations. Run grfmpi fit on them, and pass its file as --config.")
    if isinstance(term.get("length"), str):
        raise InputError(
            f"--length must be a number, not {term['length']!r}. Only --kernel whittle-matern takes it from a column."
        )
    return stationary_from(term)


def _whittle_matern(term: Term, sites: Sites, source: str | None) -> Model:
    from grfmpi.cli.options.operators import whittle_matern_from

    return whittle_matern_from(term, sites, source)
