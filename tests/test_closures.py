import numpy as np
import pytest
from numpy.testing import assert_allclose

from rmlib import Model
from rmlib.closures import CLOSURES, predation
from rmlib.models import rosenzweig_macarthur


def predation_matrix(closure, e):
    cross = 0 if closure == "split" else -e
    return np.array([[1, cross], [cross, e**2 if closure == "effective" else e]])


@pytest.mark.parametrize("closure", CLOSURES)
@pytest.mark.parametrize("e", [1.0, 0.6, 0.01])
def test_rosenzweig_macarthur_has_one_drift_and_three_noises(closure, e):
    model = rosenzweig_macarthur(m=1.5, c=0.4, k=1.2, size=200, closure=closure).replace(e=e)
    n, p = 0.7, 0.3
    kills = 1.5 * n * p / (1 + n)
    assert_allclose(model.drift([n, p]), [n - n**2 / 1.2 - kills, e * kills - 0.4 * p])
    expected = np.diag([n + n**2 / 1.2, 0.4 * p]) + kills * predation_matrix(closure, e)
    assert_allclose(200 * model.diffusion([n, p]), expected)


@pytest.mark.parametrize("closure", CLOSURES)
@pytest.mark.parametrize("e", [1, 0.25])
def test_closures_serve_a_readers_own_model(closure, e):
    channels = predation("hare", "lynx", "hare + lynx", efficiency=e, closure=closure)
    model = Model(["hare", "lynx"], {}, channels)
    assert_allclose(model.diffusion([1, 2]), 3 * predation_matrix(closure, e))


@pytest.mark.parametrize("closure", CLOSURES)
@pytest.mark.parametrize("e", [0, -0.1, 1.01])
def test_the_efficiency_stays_in_range(closure, e):
    with pytest.raises(ValueError, match=r"\(0, 1\]"):
        rosenzweig_macarthur(closure=closure).replace(e=e)
    with pytest.raises(ValueError, match=r"\(0, 1\]"):
        predation("N", "P", "N*P", efficiency=e, closure=closure)


def test_an_unknown_closure_lists_the_known():
    with pytest.raises(ValueError, match="bernoulli, effective, split"):
        rosenzweig_macarthur(closure="diagonal")
