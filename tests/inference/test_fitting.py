import math

import dense
import numpy as np
import pytest
import shapes
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi import Matern
from grfmpi.base.checks import FieldWarning
from grfmpi.inference.fitting import optimiser, vecchia
from grfmpi.inference.fitting.fit import fit
from grfmpi.inference.fitting.likelihood import Likelihood
from grfmpi.inference.fitting.measurements import Measurements
from grfmpi.inference.fitting.parameters import Parameters
from grfmpi.inference.fitting.vecchia import VecchiaOrder
from grfmpi.models.model import components_of
from grfmpi.parallel.stack import MPI

ALL = ("length", "variance", "nugget", "nu")


def matrix(model, points, noise):
    def of(term):
        if term.distance == "chordal":
            return dense.covariance(term, points)
        radius = np.linalg.norm(points[0])
        arcs = 2 * radius * np.arcsin(cdist(points, points) / (2 * radius))
        return dense.matern_of(arcs / term.length, term.nu, term.variance)

    return sum(map(of, components_of(model))) + np.diag(np.broadcast_to(noise, len(points)))


def draw(model, points, noise, seed=0):
    return np.linalg.cholesky(matrix(model, points, noise)) @ np.random.default_rng(seed).normal(size=len(points))


def exact(model, points, noise, values, terms=None):
    """The dense log-likelihood at the best coefficients, and those."""
    factor = linalg.cholesky(matrix(model, points, noise), lower=True)
    terms = np.ones((len(points), 1)) if terms is None else terms
    values, terms = (linalg.solve_triangular(factor, part, lower=True) for part in (values, terms))
    coefficients = np.linalg.lstsq(terms, values, rcond=None)[0]
    square = np.sum((values - terms @ coefficients) ** 2)
    return -np.log(factor.diagonal()).sum() - (square + len(points) * math.log(2 * math.pi)) / 2, coefficients


def maximum(make, start, points, values, terms=None):
    """The dense maximum over the positive arguments of `make`, which gives a model and its noise."""

    def loss(logarithms):
        model, noise = make(*np.exp(logarithms))
        return -exact(model, points, noise, values, terms)[0]

    bounds = np.log(start)[:, None] + [-8, 3]
    return -optimize.minimize(loss, np.log(start), method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7}).fun


def scattered(count, dimension=2, seed=1):
    return np.random.default_rng(seed).random((count, dimension))


FORMS = {
    "one length": (lambda a, b, c: (Matern(0.5, a, b), c), [0.2, 2, 0.3], ALL[:3]),
    "smooth": (lambda a, b, c: (Matern(2.5, a, b), c), [0.3, 1, 1e-5], ALL[:3]),
    "axes a hundredfold apart": (lambda a, b, c, d: (Matern(1.5, (a, b), c), d), [0.03, 3, 2, 0.05], ALL[:3]),
    "nu": (lambda a, b, c, d: (Matern(a, b, c), d), [1.2, 0.2, 1, 0.01], ALL),
    "sum": (lambda a, b, c, d, e: (Matern(0.5, a, b) + Matern(2.5, c, d), e), [0.05, 1, 0.4, 6, 0.1], ALL[:3]),
    "no nugget": (lambda a, b: (Matern(1.5, a, b), 0.0), [0.1, 3], ALL[:2]),
    "variance held": (lambda a, b: (Matern(0.5, a, 3.0), b), [0.1, 0.2], ("length", "nugget")),
    "nothing free": (lambda _: (Matern(0.5, 0.1, 3.0), 0.0), [1.0], ()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reaches_the_dense_maximum(form):
    make, truth, free = FORMS[form]
    (model, nugget), points = make(*truth), scattered(150 if form == "nu" else 330)
    values = 5 + draw(model, points, nugget)
    result = fit(make(*np.ones(len(truth)))[0], grfmpi.points(points), values, free=free)
    loglik, coefficients = exact(result.model, points, result.nugget, values)
    assert result.loglik == pytest.approx(loglik, abs=2e-3) and np.allclose(result.coefficients, coefficients)
    assert loglik > maximum(make, truth, points, values) - 0.02
    assert result.report["converged"] and result.report["loglik_method"] == "exact"


@pytest.mark.parallel
def test_trend_covariates_and_known_noise_at_repeated_positions_in_metres():
    rng, origin = np.random.default_rng(2), np.array([5e5, 4.2e6])
    points = 1e4 * scattered(120)[rng.integers(120, size=260)]
    noise, height = rng.uniform(0, 0.5, 260) * (rng.random(260) < 0.8), rng.normal(size=260)
    terms = np.column_stack([np.ones(260), points, height])
    values = terms @ [5, 1e-3, -2e-3, 3] + draw(Matern(1.5, 2000.0, 2.0), points, noise + 0.2)
    result = fit(Matern(1.5), grfmpi.points(points + origin), values, noise=noise, trend="linear", covariates=height)
    loglik, coefficients = exact(result.model, points, noise + result.nugget, values, terms)
    assert result.loglik == pytest.approx(loglik, abs=1e-5)
    assert np.allclose(result.coefficients, coefficients - [coefficients[1:3] @ origin, 0, 0, 0])
    assert (
        loglik > maximum(lambda a, b, c: (Matern(1.5, a, b), noise + c), [2000, 2, 0.2], points, values, terms) - 0.02
    )


def test_geodesic_distance_in_kilometres():
    def make(length, variance, nugget):
        return Matern(0.5, length, variance, distance="geodesic"), nugget

    lon, sine = scattered(300).T
    domain = grfmpi.lonlat(360 * lon, np.degrees(np.arcsin(2 * sine - 1)), radius=6371)
    values = draw(make(5000, 2, 0)[0], domain.points, 0.1)
    result = fit(Matern(distance="geodesic"), domain, values)
    assert result.loglik == pytest.approx(exact(result.model, domain.points, result.nugget, values)[0], abs=1e-5)
    assert result.loglik > maximum(make, [5000, 2, 0.1], domain.points, values) - 0.02


@pytest.mark.parallel
def test_blocks_find_the_maximum_on_any_number_of_ranks(monkeypatch):
    monkeypatch.setattr(vecchia, "LARGEST_BLOCK", 300)
    monkeypatch.setattr(optimiser, "LARGEST_BLOCK", 300)
    monkeypatch.setattr(optimiser, "_MOST_WORK", 0)
    monkeypatch.setattr(optimiser, "_PILOT_BLOCKS", 4)
    points = shapes.square_with_hole(1100)
    values = draw(Matern(0.5, (0.4, 0.02), 2.0), points, 0.3)
    result, alone = (fit(Matern(length=(1, 1)), grfmpi.points(points), values, comm=c) for c in (None, MPI.COMM_SELF))
    assert np.allclose([*result.model.length, result.nugget], [*alone.model.length, alone.nugget], rtol=1e-8)
    loglik = exact(result.model, points, result.nugget, values)[0]
    assert result.report["loglik_method"] == "blocks" and 0 < result.report["loglik_error"] < 3
    assert abs(result.loglik - loglik) < 0.5
    monkeypatch.undo()
    assert loglik > fit(Matern(length=(1, 1)), grfmpi.points(points), values).loglik - 0.05


def test_the_score_is_the_derivative_of_the_blocks_likelihood():
    rng = np.random.default_rng(3)
    points = scattered(400, 3)[np.append(np.arange(400), rng.integers(400, size=60))]
    domain = grfmpi.points(points, time=np.cos(99 * points[:, 0]))
    data = Measurements.of(domain, rng.normal(size=(460, 3)), rng.random(460), True, MPI.COMM_SELF)
    turned = Matern(0.8, (0.1, 0.2, 0.3), angles=(20, -35, 70), time_length=2)
    parameters = Parameters(
        [turned, grfmpi.Gaussian(0.6, 2.0, time_length=3)], [(*ALL, "angles", "time_length")] * 2, True
    )
    blocks = VecchiaOrder(data.places.points, MPI.COMM_SELF).blocks(1, 3)
    likelihood, vector = Likelihood(data, parameters, blocks, MPI.COMM_SELF), np.append(parameters.given[:-1], 1.0)
    steps = 1e-4 * np.diag(np.where(parameters.names == "angles", np.degrees(1), vector))
    differences = [
        (likelihood(vector + step, False).loglik - likelihood(vector - step, False).loglik) / 2e-4 for step in steps
    ]
    assert len(blocks) > 1 and np.allclose(likelihood(vector).score, differences, rtol=1e-5)


@given(st.integers(1, 1500), st.integers(1, 3), st.integers(1, 2))
def test_each_point_is_in_one_block_and_rests_on_earlier_blocks(count, dimension, width):
    seen = np.zeros(count, int)
    for block in VecchiaOrder(scattered(count, dimension, count) ** 4, MPI.COMM_SELF).blocks(width):
        assert seen[block.rows[: -block.own]].all()
        seen[block.rows[-block.own :]] += 1
    assert (seen == 1).all()


@given(st.integers(-8, 8), st.integers(-12, 12))
def test_units_and_the_given_values_do_not_matter(length_power, value_power):
    points, metre, unit = scattered(60), 10.0**length_power, 10.0**value_power
    values = draw(Matern(0.5, 0.3), points, 0.2)
    plain = fit(Matern(0.5, 1e-7, 1e9), grfmpi.points(points), values)
    scaled = fit(Matern(), grfmpi.points(metre * points), unit * (values + 1e4))
    found = scaled.model.length / metre, scaled.model.variance / unit**2, scaled.nugget / unit**2
    assert np.allclose(found, [plain.model.length, plain.model.variance, plain.nugget], rtol=1e-6)


def test_a_nugget_that_the_data_deny_is_zero():
    points = scattered(200)
    result = fit(Matern(), grfmpi.points(points), draw(Matern(1.5, 0.1), points, 0.0))
    assert result.nugget == 0 and result.report["at_bounds"] == ["nugget"] and result.report["converged"]


def test_rows_that_stand_twice_count_once():
    points = scattered(80)
    values = draw(Matern(0.5, 0.3), points, 0.2)
    with pytest.warns(FieldWarning, match="80 row.* counts them once"):
        twice = fit(Matern(), grfmpi.points(np.tile(points, (2, 1))), np.tile(values, 2))
    assert twice.loglik == pytest.approx(fit(Matern(), grfmpi.points(points), values).loglik)
    with pytest.warns(FieldWarning, match="averaged"):
        apart = np.append(values + 1, values - 1)
        averaged = fit(Matern(), grfmpi.points(np.vstack([points, points * (1 + 2e-16)])), apart, free=ALL[:2])
    assert averaged.loglik == pytest.approx(exact(averaged.model, points, 0.0, values)[0], abs=1e-5)


def test_a_bound_is_told():
    points = scattered(200)
    with pytest.warns(FieldWarning, match="upper bound of the length along y"):
        result = fit(Matern(length=(1, 1)), grfmpi.points(points), draw(Matern(0.5, 0.2), points[:, :1], 0.0))
    assert "length along y" in result.report["at_bounds"]


def test_an_unfinished_fit_is_told(monkeypatch):
    monkeypatch.setattr(optimiser, "_MOST_STEPS", 0)
    points = scattered(200)
    with pytest.warns(FieldWarning, match="did not converge"):
        result = fit(Matern(), grfmpi.points(points), draw(Matern(2.5, 0.3), points, 0.01), free=ALL)
    assert not result.report["converged"]


def test_known_noise_that_explains_everything_leaves_no_field():
    result = fit(Matern(), grfmpi.points(scattered(100)), np.ones(100), noise=0.1)
    assert result.loglik == pytest.approx(-50 * math.log(0.2 * math.pi), abs=1e-3)


def test_a_model_that_does_not_suit_the_data_still_takes_few_steps():
    points = scattered(250)
    values = draw(Matern(1.5, (0.03, 0.4)), points @ [[1, 1], [-1, 1]], 0.0)
    report = fit(Matern(1.5, (1, 1)), grfmpi.points(points), values).report
    assert report["converged"] and report["iterations"] < 50


def test_white_noise_is_told():
    values = np.random.default_rng(0).normal(size=300)
    with pytest.warns(FieldWarning, match="no clear spatial correlation"):
        result = fit(Matern(), grfmpi.points(scattered(300)), values)
    assert result.model.variance + result.nugget == pytest.approx(values.var(), rel=0.05)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The positions do not vary")
@pytest.mark.parametrize("coordinates", [[0.0], [0, 1], [1, 1, 1], [0, 1, 1, 3]])
@pytest.mark.parametrize("model", [Matern(), Matern() + Matern(1.5)])
def test_tiny_inputs_give_a_model_and_a_warning(coordinates, model):
    values = np.arange(len(coordinates)) ** 2 + 2.0
    with pytest.warns(FieldWarning, match="too few|constant"):
        result = fit(model, grfmpi.points(coordinates), values)
    assert values.min() <= result.coefficients[0] <= values.max()


def test_real_data_reach_the_known_maximum(public_data):
    lon, lat, _, wind = np.loadtxt(public_data / "jason3.csv", delimiter=",", skiprows=1)[::6].T
    domain = grfmpi.lonlat(lon, lat)
    result = fit(Matern(), domain, wind)
    loglik, coefficients = exact(result.model, domain.points, result.nugget, wind)
    assert loglik > -7532.187 - 0.05 and result.loglik == pytest.approx(loglik, abs=1e-4)
    assert np.allclose(result.coefficients, coefficients)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"free": ["lenght"]}, "not 'lenght'"),
        ({"free": 3}, "list of names"),
        ({"model": Matern() + Matern() + Matern()}, "sum of two"),
        ({"model": grfmpi.Kernel(np.dot)}, "Matérn model"),
        ({"model": Matern(length=(1, 2))}, "2 numbers"),
        ({"model": Matern(distance="geodesic")}, "on a sphere"),
        ({"domain": [0, 1, 2]}, "must be a domain"),
        ({"values": [1, np.nan, 2]}, r"values\[1\] is nan"),
        ({"noise": [0, -1, 0]}, r"noise\[1\] is -1"),
        ({"covariates": [2, 2, 2]}, "Covariate 1 is constant"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"model": Matern(), "domain": grfmpi.points([0, 1, 2]), "values": [1, 2, 4]} | arguments)
