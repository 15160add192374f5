import json

import numpy as np

from grfmpi.models.described import model_from
from grfmpi.models.kernel import Kernel
from grfmpi.models.matern import Matern
from grfmpi.models.whittle import WhittleMatern


def test_a_description_rebuilds_the_model_or_nothing():
    rough = Matern(0.4, 0.2, distance="geodesic")
    for model in (rough, Matern(1.5, (1, 2), 3) + rough + WhittleMatern(2.0, 1.0, variance=4)):
        assert repr(model_from(json.loads(json.dumps(model.description())))) == repr(model)
    for model in (Kernel(np.dot), rough + Kernel(np.dot), WhittleMatern([1.0, 2.0], 1.0)):
        assert model_from(model.description()) is None
