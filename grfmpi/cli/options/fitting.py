"""From `FitOptions` to a fit, and from a fit to words and settings."""

from dataclasses import replace
from typing import Any

from grfmpi.base.checks import InputError, warn
from grfmpi.cli.options.declarations import MODEL_KEYS, FitOptions
from grfmpi.cli.options.means import mean_asked
from grfmpi.cli.options.models import Term, model_terms
from grfmpi.cli.options.places import Observations, coordinates_of
from grfmpi.inference.fitting.fit import Fit, fit_parameters, free_names, parameters_meant_by
from grfmpi.inference.fitting.parameters import Parameters
from grfmpi.inference.transforms import require_transformable
from grfmpi.io.sites import open_columns
from grfmpi.models.described import stationary_from
from grfmpi.models.families import OPERATOR
from grfmpi.models.model import components_of
from grfmpi.models.stationary import Stationary
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm

_STEPS = {"time-length": "time", "height-length": "height"}


def asks_for_fit(settings: FitOptions) -> bool:
    """Whether the options name no model at all, or say that some of it is to be fitted."""
    if settings.components or settings.free is not None or not settings.given("covariance", *MODEL_KEYS):
        return True
    return any(map(_marked, model_terms(settings)))


def free_lacking_lengths(settings: FitOptions) -> None:
    """If a model is given but for its length along time or height, ask for a fit of that alone."""
    terms = model_terms(settings)
    lacking = [name for name, axis in _STEPS.items() if settings[axis] and any(name not in term for term in terms)]
    if lacking and not settings.given("covariance") and not asks_for_fit(settings):
        settings.set_default("free", lacking)


def require_one_mean(settings: FitOptions) -> None:
    """Refuse a known mean beside a trend."""
    if settings.trend != "constant" or settings.covariates:
        settings.either(["mean"], ["trend", "covariates"], "a known mean leaves nothing to estimate")


def require_transformable_values(settings: FitOptions, observations: Observations, comm: Comm) -> None:
    """Refuse, with its line, a value that --transform cannot take. Collective."""

    def place(row: int) -> str:
        # Rows with gaps were dropped, so the value is looked up in the file again.
        columns = open_columns(settings.observations, [settings.value], coordinates_of(settings))
        name = columns.require(settings.value)
        line = columns.place(int((columns.numbers(name) == observations.values[row]).argmax()))
        return f"{settings.observations}, {line}: {name}"

    if transform := settings.transform:
        on_first_rank(comm, lambda: require_transformable(transform, observations.values, place))


def fit_observations(settings: FitOptions, observations: Observations, comm: Comm) -> Fit:
    """The fit that the options ask for. Its nugget includes one that is held. Collective."""
    require_transformable_values(settings, observations, comm)
    free, terms = _free(settings), _terms(settings)
    forms = [_form(term) for term in terms]
    known = [name.replace("_", "-") for name in free_names(forms)]
    if unknown := sorted(free.difference(known)):
        raise InputError(f"--free must be {' or '.join(known)}, not {unknown[0]!r}.")
    names = [_free_in(term, free, settings) for term in terms]
    held = 0.0 if "nugget" in free else settings.nugget
    result = fit_parameters(
        Parameters.on(observations.sites.domain, forms, names, "nugget" in free),
        observations.sites.domain,
        observations.values,
        observations.noise_with(held),
        settings.trend,
        observations.covariates,
        comm,
        mean_asked(settings.mean, None),
        settings.transform,
    )
    return replace(result, nugget=result.nugget + held, report=result.report | {"nugget": result.nugget + held})


def _marked(term: Term) -> list[str]:
    """The options that have the value "fit"."""
    column = "length" if term.get("kernel") == OPERATOR else None
    return [name for name, value in term.items() if str(value).lower() == "fit" and name != column]


def _free_in(term: Term, free: set[str], settings: FitOptions) -> set[str]:
    """The parameters of one term that are fitted."""
    names = parameters_meant_by(name.replace("-", "_") for name in free.union(_marked(term)))
    for name in _STEPS:
        # Beside a config file's other lengths it is most often from an earlier fit.
        known = settings.typed(name) or "length" not in term or settings.typed("length")
        if isinstance(term.get(name), float) and known and not (name in free and settings.given("free")):
            names.discard(name.replace("-", "_"))
    return names


def _free(settings: FitOptions) -> set[str]:
    # A config file with a whole model is most often an earlier fit, whose nugget is not known any better.
    known_nugget = settings.typed("nugget") or (settings.given("nugget") and not settings.given(*MODEL_KEYS))
    free = set(settings.free if settings.free is not None else ["length", "variance"] + ["nugget"] * (not known_nugget))
    if known_nugget and not settings.typed("free"):
        free.discard("nugget")
    for name in settings.typed(*sorted(free)):
        if isinstance(settings[name], float) or (name == "angles" and settings.angles != "fit"):
            others = ",".join(sorted(free - {name})) or "..."
            warn(f"The {name} is fitted, so the value of --{name} is not used. To hold it, pass --free {others}.")
    return free


def _terms(settings: FitOptions) -> list[Term]:
    terms = model_terms(settings)
    count = settings.components or len(terms)
    if len(terms) not in (1, count) or count > 2:
        asked = f"--components is {count}" if settings.components else "a fit takes at most 2"
        raise InputError(f"{settings.config} has {len(terms)} components, but {asked}. Remove one or the other.")
    return terms * (count // len(terms))


def _form(term: Term) -> Stationary:
    if term.get("kernel") == OPERATOR or "kappa" in term or "beta" in term:
        raise InputError(
            "The Whittle–Matérn model cannot be fitted. Fit a Matérn kernel: its nu and length then serve."
        )
    if isinstance(term.get("length"), str) and "length" not in _marked(term):
        raise InputError(f"--length must be a number, not {term['length']!r}. The length is fitted without it.")
    held = {key: value for key, value in term.items() if key not in _marked(term)}
    form = stationary_from({key: 1.0 for key in term if key in _STEPS} | held)
    if "nu" in term and "nu" not in form.shape_bounds:
        raise InputError(f"The {form.family} kernel has no nu to fit. Leave --nu out, or take the Matérn kernel.")
    return form


def fit_in_words(result: Fit) -> str:
    """The parameters and the likelihood, in one sentence."""
    terms = [_in_words(term) for term in components_of(result.model) if isinstance(term, Stationary)]
    method, error = result.report["loglik_method"], result.report["loglik_error"]
    accuracy = "exact" if method == "exact" else f"to about {error or 0:.2g}"
    likelihood = f"; log-likelihood {result.loglik:.2f} ({accuracy})" if method else ""
    unconverged = "" if result.report["converged"] else "; not converged"
    return f"{' plus '.join(terms)}, nugget {result.nugget:.4g}{likelihood}{unconverged}."


def _in_words(term: Stationary) -> str:
    values = term.parameters()
    values["variance"] = values.pop("variance")
    numbers = (
        f"{name.replace('_', ' ')} {','.join(f'{value:.4g}' for value in part)}" for name, part in values.items()
    )
    return f"{term.family}, " * (term.family != "matern") + ", ".join(numbers)


def fit_as_settings(settings: FitOptions, observations: Observations, result: Fit) -> dict[str, Any]:
    """The keys of a config file with which `krige` reads the same columns and takes the fitted model."""
    sites = observations.sites
    keys: dict[str, Any] = {"value": settings.value}
    if sites.given:
        keys["lonlat" if sites.geographic else "coords"] = list(sites.given)
    if sites.geographic:
        keys["radius"] = sites.domain.radius
    keys |= {"trend": settings.trend} if settings.mean is None else {"mean": settings.mean}
    keys |= {name: settings[name] for name in ("time", "height", "covariates", "noise", "transform") if settings[name]}
    keys |= {name: settings[name] for name in ("missing", "crs") if settings[name]}
    if settings.select:
        keys["select"] = [f"{name}={step}" for name, step in settings.select.items()]
    terms = [
        {name.replace("_", "-"): value for name, value in term.description().items()}
        for term in components_of(result.model)
    ]
    return keys | {"nugget": result.nugget} | ({"component": terms} if len(terms) > 1 else terms[0])
