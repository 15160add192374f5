"""What --mean stands for."""

from collections.abc import Generator
from contextlib import closing
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.inference.transforms import Logarithm
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout


def mean_asked(mean: float | str | None, model: object) -> Any:
    """A number or None as it is, and for "ensemble" the mean that `model`, a stored estimate, keeps."""
    if mean != "ensemble":
        return mean
    if (field := getattr(model, "mean", None)) is None:
        raise InputError(
            "--mean ensemble needs --covariance FILE from `grfmpi estimate`, which keeps the ensemble's mean. "
            "A file that was made with --centred, or by an earlier release, has none: estimate it again."
        )
    return field


def with_mean(blocks: Any, layout: Layout, mean: Any, is_log_normal: bool) -> Generator[Floats, None, None]:
    """The `blocks` of samples plus a mean, and for a log-normal field the exponential of that. Collective."""
    own = np.broadcast_to(0.0 if mean is None else mean, layout.size)[layout.owned]
    with closing(blocks):
        for block in blocks:
            with together(layout.comm):
                fields = Logarithm().back(block + own) if is_log_normal else block + own
            yield fields
