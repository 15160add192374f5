"""Arc length on a closed curve, and the circle that has the same."""

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.domains.curve import Curve, Path, path_of
from grfmpi.domains.domain import Domain

_SAMPLE_COUNTS = [2**power for power in range(9, 18, 2)]
_NEGLIGIBLE = 1e-14  # a Fourier coefficient, relative to the curve's length


class ArcLength:
    """The length of a curve from its parameter 0 on.

    Attributes:
        total: the length of the whole curve.
        top_speed: the highest speed, over the mean speed.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, path = domain, path_of(domain)
        for count in _SAMPLE_COUNTS:
            speeds = path.at(np.arange(count) / count)[1]
            spectrum = np.fft.rfft(speeds, norm="forward")
            self.total = float(spectrum[0].real)
            ahead = np.append(0, spectrum[1:] / (2j * np.pi * np.arange(1, len(spectrum)) * self.total))
            if np.abs(ahead[count // 8 :]).max() <= _NEGLIGIBLE:
                break
        lead = np.fft.irfft(np.where(np.abs(ahead) > _NEGLIGIBLE / 100, ahead, 0), count, norm="forward")
        self._count, self._lead = count, Path(1 + (lead - lead[0])[:, None])  # 1 sets the size of what is negligible
        self.top_speed = float(speeds.max()) / self.total

    def share(self, t: Floats) -> Floats:
        """The share of the total length up to the parameters t, of any shape. Each further turn adds 1."""
        return np.asarray(t + (self._lead.at(t)[0].reshape(t.shape) - 1))

    def as_circle(self) -> Domain:
        """The curve bent into a circle about the origin with no stretching, and with the same parameter."""

        def points(count: int) -> Floats:
            angles = 2 * np.pi * self.share(np.arange(count) / count)
            return self.total / (2 * np.pi) * np.column_stack([np.cos(angles), np.sin(angles)])

        return Curve(points(len(self._domain)), self._domain.weights, "curve", path=Path(points(self._count)))
