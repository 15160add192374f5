"""Scoring the predictions of `krige --holdout`. Every function is collective."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.kriging import Kriged, fit_and_krige
from grfmpi.cli.options.places import Observations
from grfmpi.inference.kriging.holdout import held_out, scores
from grfmpi.io.atomic import write_on_first_rank
from grfmpi.io.results import Results, write_results
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import Comm

if TYPE_CHECKING:
    from grfmpi.cli.commands.krige import Options


def score_held_out(
    settings: "Options", comm: Comm, model: Any, observations: Observations, share: float, seed: int
) -> Outcome:
    """Predict a `share` of the observations from the rest, to which a `model` of None is fitted."""
    domain, side = observations.sites.domain, settings.holdout_block
    chosen = held_out(domain.points if side else domain.coordinates(), share, seed, side)
    kept, left_out = observations.part(~chosen), observations.part(chosen)
    kriged = fit_and_krige(settings, comm, model, kept, left_out.sites)
    result, values = kriged.result, left_out.values
    mean, sd = (result.layout.gather(part) for part in (result.local_gaussian_mean, result.local_gaussian_sd))
    sd = np.sqrt(sd**2 + left_out.noise_with(kriged.nugget) + result.report["jitter"])
    found = scores(values, mean, sd, result.transform)
    standardised = (result.transform.forward(values) - mean) / np.maximum(sd, 1e-150)
    drawn = _plot(settings, comm, values, result.transform.moments(mean, sd)[0], standardised, "Hold-out")

    how = f"in blocks of side {side:g}" if side else "at random"
    summary = f"Held out {len(values):,} of {len(chosen):,} rows {how}, with seed {seed}: {_in_words(found)}{drawn}"
    figures = found | {"rows": len(values), "block": side, "seed": seed}
    return Outcome(kriged.fitting.summary + summary, kriged.report | {"holdout": figures})


def score_leave_one_out(settings: "Options", comm: Comm, kriged: Kriged, observations: Observations) -> Outcome:
    """Predict each observation from the others. With -o, the rows go into a table beside it."""
    found = kriged.result.leave_one_out()
    written = _plot(settings, comm, found.observed, found.mean, found.standardised, "Leave-one-out")
    if settings.output:
        path, layout = leave_one_out_path(settings.output), Layout.in_runs(comm, len(found.mean))
        columns = {"observed": found.observed, "prediction": found.mean, "sd": found.sd}
        columns |= {"residual": found.residuals, "standardised": found.standardised}
        fields = {name: column[layout.owned] for name, column in columns.items()}
        write_results(path, Results("prediction", observations.sites, layout, fields))
        written += f" Wrote each row's prediction to {path}."
    rows = int(np.isfinite(found.mean).sum())
    figures = found.scores | {"rows": rows, "method": "loo", "sd_error": found.sd_error}
    summary = f"Left out each of {rows:,} rows in turn: {_in_words(found.scores)}{written}"
    return Outcome(summary, kriged.report | {"holdout": figures})


def leave_one_out_path(output: str) -> str:
    """Where the rows go, beside the map. Not collective."""
    return f"{os.path.splitext(output)[0]}.loo.csv"


def _in_words(found: Mapping[str, Any]) -> str:
    words = (
        f"MAE {found['mae']:.4g}, RMSE {found['rmse']:.4g}, CRPS {found['crps']:.4g}, "
        f"coverage of 95 % intervals {100 * found['coverage']:.1f} %."
    )
    if part := found.get("transformed"):
        words += f" Of the transformed values: MAE {part['mae']:.4g}, RMSE {part['rmse']:.4g}, CRPS {part['crps']:.4g}."
    return words


def _plot(
    settings: "Options", comm: Comm, observed: Floats, predicted: Floats, standardised: Floats, method: str
) -> str:
    """Draw what --plot asks for, and say so."""
    if not (name := settings.plot) or not settings.typed("plot"):  # a config file's is the variogram of `fit`
        return ""

    def draw(file: Path) -> None:
        from grfmpi.plotting.pictures import save_picture
        from grfmpi.plotting.validation import draw_validation

        title = f"{method} predictions of {settings.value}"
        save_picture(draw_validation(observed, predicted, standardised, title), file, name)

    write_on_first_rank(name, comm, draw)
    return f" Wrote {name}."
