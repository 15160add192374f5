"""Every program in examples/ runs as it stands, and finds the numbers that it should."""

import re
import runpy

import numpy as np
import pytest
from pytest import approx
from ranks import TESTS
from scipy.stats import norm

FOLDER = TESTS.parent / "examples"

# For each program: an expression in its variables, and what that must equal.
EXPECTED = {
    "block_kriging": ("[blocks.coefficients[1], 0.3 < block_sd / point_sd < 0.7]", [approx(1, abs=0.5), True]),
    "conditional_samples": ("(shares.mean() - true_share) / shares.std()", approx(0, abs=3)),
    "darcy": (
        "[max(variances[1:] / variances[:-1]) < 0.5, (estimate - plain) / np.hypot(error, plain_error),"
        "work < plain_work and error < plain_error]",
        [True, approx(0, abs=3), True],
    ),
    "fit_and_krige": ("[np.ravel(fitted.model.length)[0], fitted.nugget]", approx([0.8, 0.09], rel=0.35)),
    "inverse_problem": (  # the last holds only at a true optimum, whatever the gradient's code says
        "[error, min(objective(0, s * noise, noise.copy()) for s in (0.98, 1.02)) > optimiser.getObjectiveValue()]",
        [approx(0.2, abs=0.05), True],
    ),
    "karhunen_loeve": ("variance / modes.share", approx(1, abs=0.04)),
    "knot": ("field.std()", approx(1, abs=0.15)),
    "ordinary_kriging": ("coverage", approx(0.95, abs=0.04)),
    "own_kernel": ("ratio", approx(3.5, rel=0.15)),
    "sample_globe": ("variance", approx(4, rel=0.04)),
    "save_and_stream": ("share", approx(norm.sf(1), abs=0.005)),
    "simulator": ("np.std(prediction - truth) / np.std(truth)", approx(0.3, abs=0.1)),
    "space_time": ("fitted.model.time_length", approx(4, rel=0.3)),
    "turned_axes": ("angle", approx(30, abs=3)),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_program_finds_its_number(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    variables = runpy.run_path(str(FOLDER / f"{name}.py"))
    expression, expected = EXPECTED[name]
    assert eval(expression, variables | {"np": np}) == expected
    assert re.search(r"\d", capfd.readouterr().out)


def test_the_meuse_study_has_the_scores_of_dense_leave_one_out(public_data, monkeypatch):
    monkeypatch.setattr("sys.argv", ["meuse.py", str(public_data / "files" / "meuse.txt")])
    logs = runpy.run_path(str(FOLDER / "meuse.py"))["logs"]
    assert [logs["rmse"], logs["mae"]] == approx([0.38917, 0.28983], abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "ranks"), [("inverse_problem", 2), ("darcy", 3)])
def test_the_solvers_find_theirs_on_several_ranks(name, ranks, comm):
    if comm.size != ranks:
        pytest.skip(f"runs on {ranks} ranks")
    expression, expected = EXPECTED[name]
    assert eval(expression, runpy.run_path(str(FOLDER / f"{name}.py")) | {"np": np}) == expected


def test_every_program_is_tested_and_listed():
    programs = {path.stem for path in FOLDER.glob("*.py")}
    assert programs == {*EXPECTED, "meuse"}
    assert programs == set(re.findall(r"\]\((\w+)\.py\)", (FOLDER / "README.md").read_text(encoding="utf-8")))
