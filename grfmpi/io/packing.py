"""Stored numbers to their values, by the attributes that the CF conventions give for packing and for gaps."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats


def unpacked(stored: NDArray[Any], attributes: Mapping[str, Any], default_fill: Any = None) -> Floats:
    """Doubles, with NaN for fill values and for what lies outside the valid range."""
    stored = np.asarray(stored)
    codes = [*_numbers(attributes.get("_FillValue", default_fill)), *_numbers(attributes.get("missing_value"))]
    missing = np.isin(stored, [_like(code, stored) for code in codes])
    unsigned = stored.dtype.kind == "i" and str(attributes.get("_Unsigned", "")).lower() == "true"
    stored = stored.astype(f"u{stored.itemsize}") if unsigned else stored
    scale, offset = (_numbers(attributes.get(key)) for key in ("scale_factor", "add_offset"))
    values = stored * scale[0] * 1.0 if scale else stored
    values = np.array(values + offset[0] * 1.0 if offset else values, np.float64)
    limits = _numbers(attributes.get("valid_range"))
    low, high = (
        ([limit] for limit in limits)
        if len(limits) == 2
        else (_numbers(attributes.get(key)) for key in ("valid_min", "valid_max"))
    )
    for limit, outside in ((low, np.less), (high, np.greater)):
        if limit and stored.dtype.kind in "iu" and limit[0].dtype.kind == "f" and (scale or offset):
            # Such a limit is in the unit of the values, which packing has rounded.
            slack = abs(float(scale[0])) if scale else 1.0
            missing |= outside(values, float(limit[0]) + (slack if outside is np.greater else -slack))
        elif limit:
            bound = limit[0].astype(stored.dtype) if unsigned and limit[0] < 0 else _like(limit[0], stored)
            missing |= outside(stored, bound)
    return np.where(missing, np.nan, values)


def _numbers(attribute: Any) -> list[Any]:
    """Some programs write these attributes as text."""
    with suppress(ValueError, TypeError):
        if isinstance(attribute, str | bytes):
            text = attribute.decode() if isinstance(attribute, bytes) else attribute
            return [np.float64(word.rstrip("f")) for word in text.replace(",", " ").split()]
        if attribute is not None and np.asarray(attribute).dtype.kind in "iuf":
            return list(np.ravel(attribute))
    return []


def _like(number: Any, stored: NDArray[Any]) -> Any:
    """A double that describes single-precision data means its nearest single."""
    with np.errstate(over="ignore"):
        return number.astype(stored.dtype) if stored.dtype.kind == "f" else number
