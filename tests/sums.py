"""Reference values and plain NumPy convolutions for the tests of aggregate claims."""

import json

import numpy as np
from numpy.testing import assert_allclose
from support import REFERENCE

from jaxqd import families as F

PAPERS = json.loads((REFERENCE / "aggregate_papers.json").read_text())
ACTUAR = json.loads((REFERENCE / "actuar.json").read_text())
S = [0, 0.5, 0.3, 0.2]
WITH_ZERO = [0.2, 0.4, 0.3, 0.1]


def convolved(counts, severity, size):
    """Σ P(N = n) f^*n."""
    total, power = np.zeros(size), np.eye(1, size)[0]
    for probability in np.asarray(counts):
        total += probability * power
        power = np.convolve(power, severity)[:size]
    return total


def hofmann(p, c, a):
    return F.hofmann(p=p, c=c, a=a) if c else F.poisson(lam=p)


def assert_matches(found, expected):
    """To ten digits, or to the rounding of a transform."""
    expected = np.asarray(expected)
    found = np.asarray(found)[tuple(map(slice, expected.shape))]
    assert_allclose(found, expected, rtol=1e-10, atol=1e-15)


def slope(function, x, h=1e-4):
    """A central difference of order four."""
    near, far = (function(x + k * h) - function(x - k * h) for k in (1, 2))
    return (8 * near - far) / (12 * h)
