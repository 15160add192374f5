import json
import os
from pathlib import Path

import h5py
import pytest
from ranks import run_grfmpi, run_python, run_script

from grfmpi.cli import main
from grfmpi.cli.options.parsing import find_commands, parse
from grfmpi.cli.runtime import console
from grfmpi.parallel.monitor import progress

SAMPLE = "sample --domain sphere:1 -o old.h5"
KRIGE = "krige obs.csv --value v --length 1 -o old.h5"


@pytest.mark.parallel
@pytest.mark.parametrize(
    "line, message",
    [
        ("smaple", "Did you mean sample?"),
        (f"{SAMPLE} --lenght 1", "no option --lenght of sample. Did you mean --length?"),
        (f"{SAMPLE} --len 1", "Did you mean --length?"),
        (f"{SAMPLE} -nu 1", "Did you mean --nu?"),
        (f"{SAMPLE} -taper_a 1", "Did you mean --taper-a?"),
        (f"{SAMPLE} stray", "stray"),
        (f"{SAMPLE} --length -1e-3", "--length must be positive, not '-1e-3'"),
        (f"{SAMPLE} --length 0,5", "decimal point"),
        (f"{SAMPLE} --length short", "--length must be a number"),
        (f"{SAMPLE} --variance nan", "finite"),
        (f"{SAMPLE} --samples 2.5", "whole number"),
        (f"{SAMPLE} --samples 1e15", "MB free"),
        (f"{SAMPLE} --nu 1.5 --distance geodesic", "only for nu up to 0.5"),
        (f"{SAMPLE} --kappa 2 --beta 1", "need --kernel whittle-matern"),
        (f"{SAMPLE} --kernel whittle-matern --kappa 2", "both --kappa and --beta"),
        (f"{SAMPLE} --kernel whittle-matern --kappa k --beta 1", "sphere:1 has no column 'k'"),
        (f"{SAMPLE} --covariance c.h5", "do not go together"),
        (f"{SAMPLE} --report old.h5", "two outputs"),
        (f"{SAMPLE} --report no/run.json", "no folder no"),
        (f"{SAMPLE} --config none.toml", "Cannot read none.toml"),
        ("sample -o old.h5", "Missing --domain"),
        ("sample --domain sphere:1", "Missing -o"),
        ("sample --domain sphere:x -o old.h5", "as in sphere:6"),
        ("sample --domain shpere:3 -o old.h5", "not understood"),
        ("sample --domain grid:0x3 -o old.h5", "as in grid:200x100"),
        ("sample --domain sphere:20 -o old.h5", "GB of memory"),
        ("sample --domain grid:9999999x9999999 -o old.h5", "GB of memory"),
        ("sample --domain grid:3x3 --cells -o old.h5", "--cells needs"),
        ("sample --domain none.csv -o old.h5", "Cannot read none.csv: no such file"),
        ("sample --domain obs.csv -o obs.csv", "also an input"),
        ("sample --domain sphere:1 -o a.txt", "extension"),
        ("sample --domain sphere:1 -o a.nc", "NetCDF"),
        ("modes --domain sphere:0 --count 7 -o old.h5", "no more than 6"),
        (KRIGE.replace("--value v", "--value w"), "line 3: w is 'x'"),
        (f"{KRIGE} --value w", "more than once"),
        (f"{KRIGE} --noise v", "a negative variance"),
        (f"{KRIGE} --at sphere:1", "coordinates x, y, but sphere:1 has lon, lat"),
        (f"{KRIGE} --at grid:5", "grid:100x100"),
        (f"{KRIGE} --at grid:5x5 --covariates v", "grid:5x5 has no column 'v'"),
        (f"{KRIGE} --mean 0 --trend linear", "do not go together"),
        (f"{KRIGE} --footprint 1", "needs --at"),
        (f"{KRIGE} --lonlat x,y --coords x", "do not go together"),
        ("plot obs.csv -o a.png", "Say which to draw with --value"),
        ("info old.h5", "not an HDF5 file"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(grfmpi, write, line, message):
    write("obs.csv", "x,y,v,w\n0,0,1,1\n1,1,-2,x\n")
    write("old.h5", "old")
    said = grfmpi(line, status=2)
    assert said.startswith("grfmpi: error: ") and message in said and said.count("\n") == 1
    assert sorted(file.name for file in Path().iterdir()) == ["obs.csv", "old.h5"]
    assert Path("old.h5").read_text() == "old"


def model_in(file):
    with h5py.File(file) as stored:
        return json.loads(stored.attrs["model"])


@pytest.mark.parallel
def test_one_config_file_serves_several_commands_and_the_command_line_wins(grfmpi, write):
    settings = (
        'Domain = \u201csphere:1\u201d\r\nnu = "3/2"\nlength = 0.5\nnugget = 0.1\ntrend = "linear"\nsamples = 3\n'
    )
    write("case.toml", settings, "utf-16")
    assert "3 samples" in grfmpi("sample --config case.toml --length 0.25 -o a.h5")
    assert (model_in("a.h5")["nu"], model_in("a.h5")["length"]) == (1.5, 0.25)
    grfmpi("compress --config case.toml --variance 2 -o c.h5")
    grfmpi("sample --config case.toml --covariance c.h5 -o b.h5")
    assert model_in("b.h5")["variance"] == 2


def test_a_sum_is_a_list_of_components(grfmpi, write):
    write("sum.toml", "nu = 1.5\n[[component]]\nlength = [1, 2]\n[[component]]\nnu = 0.5\nvariance = 3\n")
    grfmpi("compress --config sum.toml --domain grid:3x3 -o c.h5")
    terms = [(term["nu"], term["length"], term["variance"]) for term in model_in("c.h5")["component"]]
    assert terms == [(1.5, [1, 2], 1), (0.5, 1, 3)]


@pytest.mark.parametrize(
    "settings, message",
    [
        ("lenght = 1", "case.toml: there is no key 'lenght'. Did you mean length?"),
        ("nu = 1\nlength = 0,5", "line 2"),
        ("nu = -1", "case.toml: nu must be positive"),
        ("nu = true", "nu must be a number"),
        ("nu = 1\nNU = 2", "sets nu twice"),
        ("[model]\nnu = 1", "[model] is not understood"),
        ("[[component]]\nnu = 1\nseed = 2", "above the first [[component]]"),
        ("[[component]]\n[[component]]\nnu = 0", "component 2: nu must be positive"),
    ],
)
def test_a_bad_config_file_is_refused(grfmpi, write, settings, message):
    write("case.toml", settings)
    assert message in grfmpi(f"{SAMPLE} --config case.toml", status=2)


def test_petscs_options_are_told_from_ours():
    line = "-log_view krige -ksp_monitor obs.csv -ksp_rtol 1e-9 --mean -2e1 -mat_shift -1 -o a.csv -info"
    request = parse(line.split(), find_commands())
    assert " ".join(request.petsc_words) == "-log_view -ksp_monitor -ksp_rtol 1e-9 -mat_shift -1 -info"
    assert request.typed == {"observations": "obs.csv", "mean": "-2e1", "output": "a.csv"}


def test_help_starts_no_mpi():
    said = run_script(
        1,
        """
        import sys
        from grfmpi.cli.main import find_commands, main
        assert not any(main([*command, "--help"]) for command in [[], *zip(find_commands())])
        assert not {"mpi4py", "petsc4py", "numpy"} & set(sys.modules)
        """,
    )
    assert "usage: grfmpi krige TABLE --value COLUMN" in said


def test_a_missing_stack_says_how_to_get_it():
    source = "import sys; sys.modules['mpi4py'] = None; from grfmpi.cli.main import main; sys.exit(main(['info']))"
    result = run_python(1, "-c", source)
    assert result.returncode == 2 and "run/setup" in result.stderr and "Traceback" not in result.stderr


def test_two_ranks_speak_with_one_voice_and_petsc_gets_its_options(tmp_path):
    words = ["sample", "--domain", "sphere:2", "--length", "500", "-log_view", "-o", "a.h5"]
    result = run_grfmpi(2, *words, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Wrote a.h5") == result.stdout.count("PETSc Performance Summary") == 1
    assert result.stderr.count("--radius 6371") == 1


@pytest.mark.parametrize("fault", ["--lenght=1", "--length=0"])
def test_two_ranks_exit_with_status_two(tmp_path, fault):
    result = run_grfmpi(2, *SAMPLE.split(), fault, cwd=tmp_path, timeout=60)
    assert result.returncode == 2 and result.stderr.count("grfmpi: error") == 1 and "Traceback" not in result.stderr


@pytest.mark.parametrize("quiet_seconds, aloud, shown", [(-1, True, True), (-1, False, False), (1e9, True, False)])
def test_progress_shows_on_long_work_from_one_rank(capsys, monkeypatch, quiet_seconds, aloud, shown):
    monkeypatch.setattr(console, "_QUIET_SECONDS", quiet_seconds)
    with console.speaking(aloud), progress("rows", 4) as advance:
        for _ in range(4):
            advance(1)
    assert ("rows: 100%" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "variables, has_fabric, is_skipped",
    [
        ({}, False, True),
        ({}, True, False),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, False, True),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, False, False),
        ({"PMIX_RANK": "0"}, False, False),
        ({"OMPI_MCA_pml": "cm"}, False, False),
        ({"OMPI_MCA_mtl": "ofi"}, False, False),
    ],
)
def test_network_drivers_are_skipped_only_where_none_can_be_wanted(variables, has_fabric, is_skipped, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", changed := dict(variables))
        patch.setattr(main, "glob", lambda pattern: [pattern] * has_fabric)
        main._skip_absent_networks()
    assert (changed != variables) == is_skipped
