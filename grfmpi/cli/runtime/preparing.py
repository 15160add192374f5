"""From a command line to settings, and the checks on outputs that come before any work. Nothing here needs MPI."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.cli.options.option import Option
from grfmpi.cli.options.parsing import Request
from grfmpi.cli.options.settings import Settings
from grfmpi.io.paths import as_path, same_file, sidecar_of, writable
from grfmpi.io.settings import read_settings


def read_config(request: Request) -> dict[str, Any]:
    """What the file of --config holds, if there is one."""
    return read_settings(request.typed["config"]) if "config" in request.typed else {}


def settings_of(request: Request, config: Mapping[str, Any], commands: Mapping[str, ModuleType]) -> Settings:
    """The options of the request's command."""
    all_keys = {option.name for command in commands.values() for option in command.Options.declared()}
    return request.command.Options(request.typed, config, all_keys)


def input_paths(options: Sequence[Option], settings: Settings) -> list[str]:
    """What the user gave to those of `options` that may name files to read."""
    given = [settings[option.name] for option in options if option.is_input and settings.given(option.name)]
    return [path for value in given for path in (value if isinstance(value, list) else [value])]


def check_outputs(settings: Settings) -> None:
    """Refuse an output that has the wrong extension, cannot be written, or would replace an input or another."""
    options = settings.declared()
    inputs = input_paths(options, settings)
    outputs: list[Any] = []
    for option in options:
        if option.extensions is None or not settings.given(option.name):
            continue
        path = settings[option.name]
        extension = as_path(path).suffix.lower()
        if option.extensions and extension not in option.extensions:
            raise InputError(
                f"Cannot write {path}: its extension picks the format, one of {', '.join(option.extensions)}."
            )
        for file in filter(None, [path, sidecar_of(path)]):
            writable(file, inputs)
            if any(same_file(file, other) for other in outputs):
                raise InputError(f"Cannot write {file}: two outputs have that name. Choose another.")
            outputs.append(file)
