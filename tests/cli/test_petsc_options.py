"""PETSc's own options reach R and the solver. It reads them when it starts, so each test is a process."""

import re

import numpy as np
import pytest
from ranks import run_grfmpi


def test_the_log_counts_rs_products_and_the_viewer_shows_it(tmp_path):
    words = "sample --domain sphere:4 --samples 48 -o a.h5 -log_view -mat_view ::ascii_info"
    result = run_grfmpi(2, *words.split(), cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert re.search(r"Mat Object: R 2 MPI process.*\n +type: mpiaij\n +rows=1536, cols=1536", result.stdout)
    assert int(re.search(r"Event Stage \d+: sample\n(?:.*\n)*?MatMult +(\d+)", result.stdout)[1]) >= 1


@pytest.mark.parametrize("method", ["gmres", "minres", "preonly"])
def test_another_krylov_method_converges_or_is_an_error(tmp_path, method):
    places = np.random.default_rng(0).random((4100, 2))
    table = np.column_stack([places, np.sin(9 * places[:, 0])])
    np.savetxt(tmp_path / "obs.csv", table, delimiter=",", header="x,y,v", comments="")
    words = f"krige obs.csv --value v --length 0.5 --nugget 1e-3 --at grid:5x5 -o map.csv -ksp_type {method}"
    result = run_grfmpi(1, *words.split(), cwd=tmp_path)
    if method == "preonly":
        assert result.returncode == 2 and "Leave out -ksp_type preonly" in result.stderr
        assert not (tmp_path / "map.csv").exists()
    else:
        x, _, mean = np.loadtxt(tmp_path / "map.csv", delimiter=",", skiprows=1).T
        assert np.median(np.abs(mean - np.sin(9 * x))) < 0.02
