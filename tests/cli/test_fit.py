import json
from pathlib import Path

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grfmpi as api
from grfmpi.inference.fitting.fit import fit
from grfmpi.inference.kriging.holdout import held_out
from grfmpi.io.settings import read_settings, settings_text, tomllib

RANDOM = np.random.default_rng(5)
PLACES, HEIGHT, NOISE = RANDOM.random((120, 2)), RANDOM.normal(size=120), RANDOM.uniform(0, 0.1, 120)
AMONG = dense.covariance(api.Matern(1.5, 0.2), PLACES) + np.diag(NOISE + 0.1)
VALUES = 3 + np.linalg.cholesky(AMONG) @ RANDOM.normal(size=120)


@pytest.fixture
def observed(write):
    def write_table(header="x,y,v,height,error", name="obs.csv"):
        rows = np.column_stack([PLACES, VALUES, HEIGHT, NOISE]).tolist()
        write(name, "\n".join([header, *(",".join(map(repr, row)) for row in rows)]))

    write_table()
    return write_table


def load(name):
    return json.loads(Path(name).read_text()) if name.endswith("json") else np.loadtxt(name, delimiter=",", skiprows=1)


@pytest.mark.parallel
def test_the_model_file_is_all_that_krige_needs(grfmpi, observed):
    observed('a,b,"wind ""10\\m"" $x$",height,error')
    line = "fit obs.csv --value 'wind \"10\\m\" $x$' --coords a,b --trend linear --covariates height --noise error"
    grfmpi(f"{line} --nu 1.5 --length 1,1 -o model.toml --report fit.json")
    grfmpi("krige obs.csv --config model.toml --sd -o map.csv")
    domain, terms = api.points(PLACES), {"trend": "linear", "covariates": HEIGHT}
    fitted = fit(api.Matern(1.5, (1, 1)), domain, VALUES, noise=NOISE, **terms)
    result = api.krige(fitted.model, domain, VALUES, nugget=fitted.nugget + NOISE, **terms)
    assert np.allclose(load("map.csv")[:, 2:].T, [result.mean, result.sd])
    for key in ("nu", "length", "variance", "nugget", "coefficients", "loglik"):
        assert load("fit.json")[key] == pytest.approx(fitted.report[key])


@given(st.text(st.characters(blacklist_categories=["Cs"])), st.floats(allow_nan=False))
def test_any_name_and_number_come_back_from_a_model_file(name, number):
    settings = {"value": name, "coords": [name, "y"], "component": [{"length": [number, 2.0]}, {"nu": number}]}
    assert tomllib.loads(settings_text(settings, "a\nb")) == settings


def test_options_say_what_is_fitted(grfmpi, observed, write):
    def fitted(options):
        grfmpi(f"fit obs.csv --value v {options} -o model.toml")
        return read_settings("model.toml")

    assert fitted("--nu fit")["nu"] > 0.7
    assert [term["nu"] for term in fitted("--components 2 --nu 1.5")["component"]] == [1.5, 1.5]
    held = fitted("--nugget 0.25 --length 0.3 --free variance --mean 3")
    assert (held["nugget"], held["length"], held["mean"]) == (0.25, 0.3, 3) and held["variance"] != 1
    write("case.toml", '[[component]]\nnu = "fit"\n[[component]]\nnu = 2.5\n')
    first, second = fitted("--config case.toml")["component"]
    assert first["nu"] != 0.5 and second["nu"] == 2.5
    assert "To hold it, pass --free nugget,variance" in grfmpi("fit obs.csv --value v --length 2")


def test_the_variogram_is_drawn(grfmpi, observed):
    grfmpi("fit obs.csv --value v --plot variogram.svg")
    assert "Variogram of v" in Path("variogram.svg").read_text()


def test_the_case_file_of_the_satellite_data_runs(grfmpi, observed):
    case = Path(__file__).parents[2] / "run" / "cases" / "heaton-satellite.toml"
    grfmpi(f"fit obs.csv --value v --config '{case}' -o model.toml")
    assert len(read_settings("model.toml")["component"]) == len(read_settings(case)["component"])


@pytest.mark.parallel
def test_krige_with_no_model_fits_one_and_says_so(grfmpi, observed):
    assert "Fitted a model first" in grfmpi("krige obs.csv --value v --at grid:4x4 --sd -o direct.csv")
    grfmpi("fit obs.csv --value v -o model.toml")
    assert "Fitted" not in grfmpi("krige obs.csv --config model.toml --at grid:4x4 --sd -o staged.csv")
    assert np.allclose(load("direct.csv"), load("staged.csv"))


@pytest.mark.parallel
@pytest.mark.parametrize("block", [None, 0.25])
def test_holdout_scores_a_fit_that_never_saw_the_rows(grfmpi, observed, block):
    blocks = f"--holdout-block {block}" if block else ""
    assert "RMSE" in grfmpi(f"krige obs.csv --value v --noise error --holdout 0.3 {blocks} --seed 2 --report run.json")
    out = held_out(PLACES, 0.3, 2, block)
    fitted = fit(api.Matern(), api.points(PLACES[~out]), VALUES[~out], noise=NOISE[~out])
    whole, ones = dense.covariance(fitted.model, PLACES) + np.diag(fitted.nugget + NOISE), np.ones((120, 1))
    among, cross, prior = whole[~out][:, ~out], whole[~out][:, out], whole.diagonal()[out]
    mean, variance, _ = dense.kriging(among, cross, prior, VALUES[~out], ones[~out], ones[out])
    found, misses = load("run.json")["holdout"], np.abs(mean - VALUES[out])
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean(misses**2)))
    assert found["coverage"] == np.mean(misses < 1.96 * np.sqrt(variance))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit --nu smooth", '--nu must be a number, or "fit"'),
        ("fit --components 3", "at most 2"),
        ("fit --free lenght", "--free must be length or"),
        ("fit --kernel whittle-matern", "cannot be fitted"),
        ("fit --length 1,1,1", "3 numbers"),
        ("fit -o model.csv", "extension"),
        ("krige", "Missing -o"),
        ("krige --holdout 10", "below 1"),
        ("krige --holdout 0.1 --holdout-block 5", "smaller blocks"),
        ("krige --holdout-block 5 -o map.csv", "needs --holdout"),
        ("krige --footprint 0.1 --at grid:9x9 -o map.csv", "Give a model"),
    ],
)
def test_bad_requests_are_refused(grfmpi, observed, line, message):
    assert message in grfmpi(f"{line} obs.csv --value v", status=2)


def test_the_examples_of_the_manual_run(grfmpi, observed):
    page = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text(encoding="utf-8")
    lines, program = (page.split(f"```{language}\n")[1].split("```")[0] for language in ("sh", "python"))
    observed("x,y,temp,a,b")
    observed(name="targets.csv")
    assert "RMSE" in [grfmpi(line.removeprefix("grfmpi")) for line in lines.splitlines()][-1]
    exec(program, names := {})
    assert names["fitted"].model.length == pytest.approx(0.2, rel=0.5)
