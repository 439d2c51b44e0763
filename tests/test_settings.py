"""JAX settings and kinds of key other than the usual ones."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqd as qd
from jaxqd.families import poisson


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_a_replicate_depends_on_any_key_and_its_number_alone(impl):
    def estimates(seed, chunk_size):
        key = jax.random.key(seed, impl=impl)
        return qd.simulate(poisson(lam=3.0), 500, 64, key, chunk_size=chunk_size).params["lam"]

    assert_allclose(estimates(0, 8), estimates(0, 16), rtol=1e-7)
    assert abs(np.corrcoef(estimates(0, 8), estimates(1, 8))[0, 1]) < 0.5


def test_a_grid_with_infinite_labels_is_saved(tmp_path):
    truths = {np.inf: poisson(lam=3.0), -np.inf: poisson(lam=2.9), np.float32(2): poisson(lam=3.1)}
    grid = qd.simulate_grid(truths, 500, replicates=10, key=jax.random.key(0))
    grid.save(tmp_path / "grid.npz")
    assert list(qd.load_study(tmp_path / "grid.npz")) == [(x, 500, "QDE()") for x in truths]


def test_workers_take_the_callers_precision(tmp_path):
    code = (
        "import jax, jaxqd as qd\n"
        "family = qd.family(params={'lam': qd.positive})(lambda i, lam: lam / i)\n"
        "with jax.enable_x64(True):\n"
        "    qd.simulate(family(lam=3.0), 500, 20, jax.random.key(0)).save('study.npz')"
    )
    env = os.environ | {"JAX_ENABLE_X64": "0", "PYTHONPATH": os.path.dirname(qd.__path__[0])}
    subprocess.run([sys.executable, "-W", "error", "-c", code], env=env, cwd=tmp_path, check=True)
    expected = qd.simulate(poisson(lam=3.0), 500, 20, jax.random.key(0)).params["lam"]
    assert_allclose(qd.load_study(tmp_path / "study.npz").params["lam"], expected, rtol=1e-10)


def test_strict_promotion():
    bare = qd.family(params={"lam": qd.positive})(lambda i, lam: lam / i)
    with jax.numpy_dtype_promotion("strict"):
        for family in (poisson, bare):

            def cdf(lam, family=family):
                return family(lam=lam).cdf(2)

            assert_allclose([cdf(3.0), jax.jit(cdf)(3.0)], stats.poisson.cdf(2, 3))
        assert_allclose(jax.grad(jax.jit(cdf))(3.0), -stats.poisson.pmf(2, 3))
        total = qd.aggregate.compound(poisson(lam=3.0), jnp.array([0.0, 0.5, 0.5]))
        assert_allclose([total.mean(), total.cdf(1)], [4.5, 2.5 * np.exp(-3)])
        assert qd.simulate(bare(lam=3.0), 500, 8, jax.random.key(0)).converged.all()


@pytest.mark.parametrize("method", ["rounding", "upper", "lower"])
def test_a_step_that_is_too_coarse(method):
    with pytest.warns(RuntimeWarning, match="too coarse.*from 100 to 6.738"):
        qd.aggregate.discretize(stats.expon(scale=100), 1000, method=method)
    qd.aggregate.discretize(stats.expon(scale=100), 100, method=method)
    kept = qd.aggregate.discretize(stats.expon(scale=100), 1000, method="mean_preserving")
    assert_allclose(kept.mean(), 100)
