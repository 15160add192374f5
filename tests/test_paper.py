"""The experiments behind run/paper, at small sizes."""

import re
from importlib import import_module

import pytest
from ranks import TESTS, run_python


@pytest.fixture
def output_of(monkeypatch, capsys, tmp_path):
    monkeypatch.syspath_prepend(TESTS.parent / "run")

    def output_of(name):
        import_module(f"experiments.{name}").run(True, tmp_path)
        text = capsys.readouterr().out
        assert all((tmp_path / picture).stat().st_size > 5000 for picture in re.findall(r"Picture: (.*)", text))
        return [line.strip("| ").split(" | ") for line in text.splitlines() if re.match(r"\| \d", line)]

    return output_of


def test_conditions_are_close_to_the_papers(output_of):
    rows = output_of("conditions")
    assert [row[0] for row in rows] == ["32", "64", "128"] * 2
    for row in rows:
        ours, theirs = map(float, row[1].split(" / "))
        assert ours == pytest.approx(theirs, rel=0.25)
        assert "*" not in "".join(row)


def test_root_needs_at_most_40_nodes(output_of):
    assert max(int(nodes) for row in output_of("root") for nodes in row[3:6]) <= 40


def test_kriging_meets_its_tolerance(output_of):
    assert [float(row[3]) <= float(row[0]) for row in output_of("kriging")] == [True, True]


def test_sphere_meets_its_tolerance(output_of):
    pytest.importorskip("sksparse")
    assert float(output_of("sphere")[0][3]) <= 1e-3


def test_an_unknown_name_lists_the_known_ones():
    result = run_python(1, "-m", "experiments", "table9", cwd=TESTS.parent / "run")
    assert result.returncode == 2
    assert "conditions, diagonal, kriging" in result.stderr
