"""The examples of docs/usage.md and docs/python.md run as they stand."""

import re
from pathlib import Path

from grfmpi.cli.options.parsing import find_commands, parse

DOCS = Path(__file__).parents[2] / "docs"


def example(language, page="usage.md"):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)[0]


def test_the_command_lines_are_understood():
    for line in example("sh").splitlines():
        assert parse(line.split()[1:], find_commands()).name == line.split()[1]


def test_the_config_file_and_the_python_run(grfmpi, write):
    write("case.toml", example("toml"))
    assert "24 points" in grfmpi("sample --config case.toml --domain sphere:1 -o a.h5")
    names = {}
    exec(example("python", "python.md"), names)
    assert names["fields"].shape == (10, 384) and names["conditional"].shape == (5, 384)
