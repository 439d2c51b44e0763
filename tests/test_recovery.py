"""Every family, from its own exact frequencies and with no starting values."""

import numpy as np
import pytest
from catalogue import CATALOGUE
from numpy.testing import assert_allclose
from support import estimates

import jaxqd as qd


@pytest.mark.parametrize("name", CATALOGUE)
def test_parameters_come_back(name):
    entry = CATALOGUE[name]
    cells = entry.family.start + np.arange(200)
    pmf = np.array(entry.at(entry.typical).pmf(cells))
    heavy = pmf.sum() < 1 - 1e-12
    pmf[-1] += heavy * (1 - pmf.sum())
    data = qd.Counts.from_table(cells, 1e4 * pmf, open_last=heavy)
    for estimator in [qd.MLE()] + [qd.QDE()] * (entry.family.order is not None):
        found = estimates(qd.fit(entry.family, data, estimator))
        assert_allclose(found, entry.typical, rtol=1e-6, err_msg=repr(estimator))
