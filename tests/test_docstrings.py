"""The docstring of every public call explains each argument, and has an example that gives what it shows."""

import doctest
import inspect
import re

import numpy as np
import pytest

import grfmpi
from grfmpi.covariance.modes import Modes

RESULTS = [grfmpi.Covariance, Modes]  # users get these, and never make one
CALLS = [getattr(grfmpi, name) for name in grfmpi.__all__ if name not in ("Covariance", "FieldWarning")]
METHODS = [
    *(
        getattr(grfmpi.Covariance, name)
        for name in ("apply", "root", "root_transpose", "solve", "logdet", "sample", "modes", "save")
    ),
    Modes.sample,
    grfmpi.WhittleMatern.from_matern,
]


def name_of(call):
    return call.__qualname__


@pytest.mark.parametrize("call", CALLS + METHODS, ids=name_of)
def test_every_argument_is_explained(call):
    section = re.search(r"^Args:\n((?: +.*\n?)+)", inspect.getdoc(call), re.MULTILINE)
    headings = re.findall(r"^    (\w+(?:, \w+)*): \S", section[1] if section else "", re.MULTILINE)
    explained = {name for heading in headings for name in heading.split(", ")}
    assert explained == set(inspect.signature(call).parameters) - {"self"}


@pytest.mark.parametrize("call", CALLS + METHODS + RESULTS, ids=name_of)
def test_the_example_gives_what_it_shows(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "grfmpi": grfmpi}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(call), names, name_of(call), None, None)
    assert any(step.want for step in example.examples), "no example that shows a result"
    assert not doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
