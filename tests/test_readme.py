"""The README's examples run as they stand, and the manual's links lead somewhere."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from ranks import environment

import grfmpi

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)


def wind(lon, lat):
    return 7 + 3 * np.sin(np.radians(2 * lon)) * np.cos(np.radians(lat)) ** 2


def test_the_commands(tmp_path):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 400), np.degrees(np.arcsin(rng.uniform(-1, 1, 400)))
    table = np.column_stack([lon, lat, wind(lon, lat) + 0.3 * rng.normal(size=400)])
    np.savetxt(tmp_path / "obs.csv", table, delimiter=",", header="lon,lat,wind", comments="")
    lines = [line for block in examples("sh") for line in block.splitlines() if "run/" not in line]
    script = "\n".join(lines).replace("grfmpi ", f"{sys.executable} -m grfmpi ")
    paths = {"PYTHONPATH": os.fspath(ROOT)}
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment() | paths, check=True, timeout=240)

    with h5py.File(tmp_path / "field.h5") as file:
        assert file["samples"].shape == (10, 24576)
    lon, lat, mean, sd = np.loadtxt(tmp_path / "map.csv", delimiter=",", skiprows=1).T
    assert np.std(mean - wind(lon, lat)) < 0.3
    assert np.mean(np.abs(mean - wind(lon, lat)) < 2 * sd) > 0.9
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("field.png", "map.png"))


def test_the_python():
    names = {}
    exec(examples("python")[0], names)
    fields, result = names["fields"], names["result"]
    assert fields.shape == (100, 6144)
    assert names["cov"].report["error"] < 1e-3
    assert np.std(result.mean - fields[0]) == pytest.approx(np.sqrt(np.mean(result.sd**2)), rel=0.1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], name


@pytest.mark.parametrize("name", grfmpi.__all__)
def test_the_manual_explains_every_public_name_and_its_arguments(name):
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    if name in ("Covariance", "FieldWarning"):  # users get these, and never make one
        assert f"`{name}`" in manual
        return
    signature = re.search(rf"`{name}\((.*?)\)`", (ROOT / "docs" / "python.md").read_text(encoding="utf-8"))[1]
    assert re.findall(r"(?:^|, )(\w+)", signature) == list(inspect.signature(getattr(grfmpi, name)).parameters)
