import pytest

from grfmpi.inference.kriging import arrangement, deviations, krige, leave_one_out


@pytest.fixture
def compressed(monkeypatch):
    """Kriging takes the way of large problems from 300 observations on."""
    for module in (arrangement, deviations, krige, leave_one_out):
        monkeypatch.setattr(module, "DENSE_SIZE", 300)
