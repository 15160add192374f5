"""What tells one run from another, so that a checkpoint is resumed only by the run that made it."""

import json
import secrets
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from grfmpi import __version__
from grfmpi.cli.options.option import Option
from grfmpi.cli.options.parsing import Request
from grfmpi.cli.options.settings import Settings
from grfmpi.cli.runtime.preparing import input_paths
from grfmpi.io.hdf5 import to_json
from grfmpi.io.paths import PathLike, as_path, sidecar_of

_LARGEST_READ_BYTES = 2**26


def fingerprint(path: PathLike) -> str | None:
    """Text that changes with a file's content, or None if there is no such file.

    A large file is known by its size and time, since reading it all would hold up every run.
    """
    file = as_path(path)
    try:
        status = file.stat()
        if file.is_fifo() or file.is_char_device():  # reading would use it up, and it may never bring the same again
            return secrets.token_hex(8)
        mark = status.st_mtime_ns if status.st_size > _LARGEST_READ_BYTES else zlib.crc32(file.read_bytes())
    except OSError:
        return None
    return f"{status.st_size}:{mark}" + (
        f"+{fingerprint(sidecar)}" if (sidecar := sidecar_of(file)) and sidecar.exists() else ""
    )


def identity_of(request: Request, options: Sequence[Option], settings: Settings) -> dict[str, Any]:
    """All that decides the output, in JSON's types. An input file counts by its content, not its name."""
    values = {option.name: settings[option.name] for option in options}
    # A command may list options that it treats differently when they are not set than when set to their default.
    values |= {key: None for key in getattr(request.command, "UNSET_DIFFERS", ()) if not settings.given(key)}
    typed = {key: values[key] for key in settings.typed(*settings.component_keys())}
    values["component"] = [term | typed for term in settings.component]
    files = {option.name: list(map(fingerprint, input_paths([option], settings))) for option in options}
    identity = {"program": f"{request.name} of grfmpi {__version__}", "settings": values}
    return dict(json.loads(to_json(identity | {"files": {key: marks for key, marks in files.items() if any(marks)}})))


def differences(then: Mapping[str, Any], now: Mapping[str, Any], options: Mapping[str, Option]) -> Iterator[str]:
    if then["program"].split()[0] != now["program"].split()[0]:  # the command counts, and the release does not
        yield f"it comes from {then['program']}, and this is {now['program']}"
        return
    for key, value in now["settings"].items():
        is_newer = key in options and key not in then["settings"]  # an option that the earlier release lacked
        if is_newer and value in (None, json.loads(to_json(options[key].default))):
            continue
        before, marks = then["settings"].get(key), [side["files"].get(key) for side in (then, now)]
        if before != value and not (all(marks) and marks[0] == marks[1]):
            label = options[key].label if key in options else "[[component]]"
            yield f"{label} was {_shown(before)}, and is now {_shown(value)}"
        elif marks[0] != marks[1]:
            yield f"{_shown(value)} {'has changed' if marks[1] else 'is missing'}"


def _shown(value: Any) -> str:
    if isinstance(value, list) and value:
        return ",".join(map(_shown, value))
    return "not set" if value is None or value == [] else value if isinstance(value, str) else json.dumps(value)
