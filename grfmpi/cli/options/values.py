"""The kinds of value that options take. Each reads typed text or a TOML value, or says what it must be."""

import math
import re
from collections.abc import Callable
from typing import Any, TypeVar

Read = TypeVar("Read")
Reader = Callable[[Any], Read]


class Unfit(ValueError):
    """The argument completes the sentence "The option must be ..."."""


def text(value: Any) -> str:
    """A name."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise Unfit("a name")
    return str(value)


def switch(value: Any) -> bool:
    """On or off."""
    if str(value).lower() not in ("true", "false"):
        raise Unfit("true or false")
    return str(value).lower() == "true"


def number(value: Any) -> float:
    """A finite number, or a fraction such as 3/2."""
    try:
        above, slash, below = str(value).replace("\u2212", "-").partition("/")
        result = float(above) / float(below if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise Unfit("a number" + " with a decimal point" * ("," in str(value))) from None
    if not math.isfinite(result):
        raise Unfit("a finite number")
    return result


def above_zero(value: Any) -> float:
    """A number above zero."""
    if number(value) <= 0:
        raise Unfit("positive")
    return number(value)


def not_negative(value: Any) -> float:
    """A number from zero on."""
    if number(value) < 0:
        raise Unfit("zero or more")
    return number(value)


def whole(least: int, most: int = 2**63 - 1) -> Reader[int]:
    """A whole number from `least` to `most`."""

    def read(value: Any) -> int:
        try:
            result = int(str(value))
        except ValueError:
            result = int(number(value))
            if result != number(value):
                raise Unfit("a whole number") from None
        if not least <= result <= most:
            raise Unfit(f"at least {least}" if result < least else f"at most {most}")
        return result

    return read


def choice(*words: str) -> Reader[str]:
    """One of `words`, in any letter case."""

    def read(value: Any) -> str:
        word = str(value).strip().lower().replace("é", "e").replace("\u2013", "-").replace("_", "-")
        if word not in words:
            raise Unfit(" or ".join(words))
        return word

    return read


def _items(line: str) -> list[str]:
    """An item in quotes may hold commas."""
    found = re.findall(r"""(?:^|,)\s*(?:"([^"]+)"\s*(?=,|$)|'([^']+)'\s*(?=,|$)|([^,]*))""", line)
    return ["".join(parts).strip() for parts in found]


def repeatable(read_one: Reader[Read]) -> Reader[list[Read]]:
    """Like `several`, for an option that may also be typed more than once."""
    return lambda value: [
        one for part in (value if isinstance(value, list) else [value]) for one in several(read_one)(part)
    ]


def selection(value: Any) -> dict[str, str]:
    """NAME=VALUE pairs, or a TOML list of them."""
    pairs = [item.partition("=") for item in repeatable(text)(value)]
    if not all(name.strip() and wanted.strip() for name, _, wanted in pairs):
        raise Unfit("NAME=VALUE or NAME=#INDEX, with commas between several")
    return {name.strip(): wanted.strip() for name, _, wanted in pairs}


def code(value: Any) -> str:
    """A number or a word."""
    return repr(value) if isinstance(value, float) else text(value)


def several(read_one: Reader[Read], least: int = 1, most: int | None = None) -> Reader[list[Read]]:
    """A list: in TOML, or with commas between its items."""

    def read(value: Any) -> list[Read]:
        items = _items(value) if isinstance(value, str) else value
        items = items if isinstance(items, list) else [items]
        if len(items) < least or len(items) > (most or len(items)):
            count = least if least == most else f"{least} to {most}" if most else f"{least} or more"
            raise Unfit(f"{count} items with commas between them")
        return [read_one(item) for item in items]

    return read


def positive_or_name(value: Any) -> float | str:
    """A number above zero, or the name of a column."""
    try:
        number(value)
    except Unfit:
        return text(value)
    return above_zero(value)


def positive_or_fit(value: Any) -> float | str:
    """A number above zero, or the word "fit"."""
    try:
        return "fit" if str(value).strip().lower() == "fit" else above_zero(value)
    except Unfit as wanted:
        raise Unfit(f'{wanted}, or "fit"') from None


def number_or_ensemble(value: Any) -> float | str:
    """A number, or the word "ensemble"."""
    try:
        return "ensemble" if str(value).strip().lower() == "ensemble" else number(value)
    except Unfit as wanted:
        raise Unfit(f'{wanted}, or "ensemble"') from None


def share_or_loo(value: Any) -> float | str:
    """A number between zero and one, or the word "loo"."""
    try:
        return "loo" if str(value).strip().lower() == "loo" else share(value)
    except Unfit as wanted:
        raise Unfit(f'{wanted}, or "loo"') from None


def share(value: Any) -> float:
    """A number between zero and one."""
    if not 0 < number(value) < 1:
        raise Unfit("above 0 and below 1")
    return number(value)


def lengths(value: Any) -> float | list[float] | str:
    """One length, one per axis, or the name of a column."""
    if not isinstance(value, list) and "," not in str(value):
        return positive_or_name(value)
    if isinstance(value, str) and value.strip().startswith("0,"):
        raise Unfit("positive, with a decimal point")
    items: list[float] = several(above_zero, 1, 3)(value)
    return items if len(items) > 1 else items[0]


def angles_or_fit(value: Any) -> list[float] | str:
    """Up to three angles, or the word "fit"."""
    try:
        return "fit" if str(value).strip().lower() == "fit" else angles(value)
    except Unfit as wanted:
        raise Unfit(f'{wanted}, or "fit"') from None


def angles(value: Any) -> list[float]:
    """Up to three numbers of degrees."""
    return several(number, 1, 3)(value)


def steps(value: Any) -> list[str]:
    """The items of a list of times or heights, or a range, as text: only a run can tell numbers from dates."""
    return several(lambda item: text(str(item)))(value)


def tolerance(value: Any) -> float | None:
    """A relative error, or "none" for the a-priori taper of spline wavelets alone."""
    if str(value).lower() == "none":
        return None
    if above_zero(value) >= 1:
        raise Unfit("below 1")
    return above_zero(value)
