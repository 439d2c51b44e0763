"""Grids, files, checkpoints, and runs over several devices and processes."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxqd as qd
from jaxqd.families import negative_binomial, poisson

KEY = jax.random.key(0)
STUDY = "qd.simulate(qd.families.poisson(lam=3.0), 500, {}, jax.random.key(0), {})"
# One group of tables is large enough for a program, and one is not.
MANY = """
import numpy as np
rows = np.random.default_rng(0).poisson(np.repeat([2.0, 30.0], [600, 21])[:, None], (621, 50))
fits = qd.fit_many(qd.families.poisson, rows, qd.MLE())
np.testing.assert_allclose(fits.params["lam"], rows.mean(axis=1), rtol=1e-10)
"""


def simulate(replicates=1000, lam=3.0, key=KEY, **options):
    return qd.simulate(poisson(lam=lam), 500, replicates, key, **options)


def assert_same(study, expected, rtol=0):
    for found, wanted in zip(jax.tree.leaves(study), jax.tree.leaves(expected), strict=True):
        assert_allclose(found, wanted, rtol=rtol)


def start(code, **options):
    # A proxy would take loopback connections elsewhere.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return subprocess.Popen([sys.executable, "-c", f"import jax\n{code}"], env=env, **options)


def finish(*processes):
    try:
        assert [process.wait(timeout=240) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_grid_shares_samples_between_estimators_only(tmp_path):
    truths = {"low": poisson(lam=2.9), "high": poisson(lam=3.0)}
    estimators = {"qde": qd.QDE(), "mle": qd.MLE()}
    grid = qd.simulate_grid(truths, [400, 500], replicates=1000, key=KEY, estimators=estimators)
    lams = {label: study.params["lam"] for label, study in grid.items()}
    assert np.corrcoef(lams["low", 500, "qde"], lams["low", 500, "mle"])[0, 1] > 0.99
    assert abs(np.corrcoef(lams["low", 500, "qde"], lams["high", 500, "qde"])[0, 1]) < 0.13

    summary = grid.summary()
    assert list(summary.columns[:4]) == ["distribution", "n", "estimator", "parameter"]
    assert len(summary) == 8
    assert_allclose(summary.efficiency, summary.true / summary.n / summary.rmse**2, rtol=1e-6)
    grid.save(tmp_path / "grid.npz")
    pd.testing.assert_frame_equal(qd.load_study(tmp_path / "grid.npz").summary(), summary)


@pytest.mark.slow
def test_monte_carlo_errors_match_the_spread_between_studies():
    rows = pd.concat(simulate(key=jax.random.key(seed)).summary() for seed in range(100))
    for column in ("bias", "rmse", "efficiency", "coverage", "rejection"):
        assert 0.75 < rows[column].std() / rows[f"{column}_mcse"].mean() < 1.3


def test_power_grows_with_overdispersion():
    truths = {size: negative_binomial(mean=3.0, size=size) for size in (1e4, 30, 8)}
    grid = qd.simulate_grid(truths, 500, replicates=1000, key=KEY, family=poisson)
    size, middle, power = grid.summary().rejection
    assert size < 0.08 < middle < 0.8 < power


@pytest.mark.slow
def test_bootstrap_interval_is_the_sampling_distribution():
    result = qd.fit(poisson, support.table(500 * stats.poisson.pmf(np.arange(30), 3.0)), qd.MLE())
    low, high = result.confint(0.9, bootstrap=20_000, key=KEY)["lam"]
    assert_allclose([low, high], stats.poisson.ppf([0.05, 0.95], 1500) / 500, atol=0.006)


def test_chunk_size_changes_only_rounding():
    assert_same(simulate(chunk_size=96), simulate(), rtol=1e-7)


def test_progress_bar(capsys):
    simulate()
    assert capsys.readouterr().err == ""
    simulate(progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_several_devices(tmp_path):
    path = tmp_path / "study.npz"
    finish(
        start(
            "jax.config.update('jax_num_cpu_devices', 3)\n"
            "import jaxqd as qd\n"
            "assert jax.local_device_count() == 3\n"
            f"{STUDY.format(5000, 'chunk_size=128')}.save({str(path)!r})\n" + MANY
        )
    )
    assert_same(qd.load_study(path), simulate(5000), rtol=1e-7)


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    options = f"chunk_size=128, checkpoint={str(tmp_path / 'checkpoint.npz')!r}"
    processes = [
        start(
            "jax.config.update('jax_num_cpu_devices', 2)\n"
            # The collectives would otherwise listen on whatever the host's name resolves to.
            "import functools, jaxlib._jax as runtime\n"
            "runtime.make_gloo_tcp_collectives = functools.partial(\n"
            "    runtime.make_gloo_tcp_collectives, hostname='127.0.0.1')\n"
            f"jax.distributed.initialize({address!r}, num_processes=2, process_id={index},\n"
            f"    coordinator_bind_address={address!r}, cluster_detection_method='deactivate')\n"
            "import jaxqd as qd\n"
            "assert jax.device_count() == 4\n"
            f"{STUDY.format(5000, options)}.save({str(tmp_path / f'{index}.npz')!r})\n" + MANY
        )
        for index in range(2)
    ]
    finish(*processes)
    for name in ("0", "1", "checkpoint"):
        assert_same(qd.load_study(tmp_path / f"{name}.npz"), simulate(5000), rtol=1e-7)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_results(tmp_path):
    path, replicates = tmp_path / "checkpoint.npz", 100_000
    process = start("import jaxqd as qd\n" + STUDY.format(replicates, f"checkpoint={str(path)!r}"))
    try:
        deadline = time.monotonic() + 240
        while not path.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    with pytest.raises(ValueError, match="unfinished checkpoint"):
        qd.load_study(path)
    resumed = simulate(replicates, checkpoint=path)
    assert_same(resumed, simulate(replicates))
    assert_same(qd.load_study(path), resumed)


def test_a_checkpoint_is_used_and_never_mixed_up(tmp_path):
    path = tmp_path / "checkpoint.npz"
    simulate(checkpoint=path)
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["values_0"][0] = 42.0
    np.savez(path, **arrays)
    assert simulate(checkpoint=path).params["lam"][0] == 42.0

    def poisson_edited(i, lam):
        return 2 * lam / i

    poisson_edited.__name__ = "poisson"
    impostor = qd.family(params={"lam": qd.positive})(poisson_edited)
    before = path.read_bytes()
    for change, aspect in [
        ({"lam": 3.1}, "setting"),
        ({"estimator": qd.MLE()}, "setting"),
        ({"key": jax.random.key(1)}, "key"),
        ({"replicates": 999}, "number of replicates"),
        ({"family": impostor}, "model"),
    ]:
        with pytest.raises(ValueError, match=f"another study: its {aspect} differs"):
            simulate(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path, study = tmp_path / "study.npz", simulate()
    study.save(path)

    def disk_full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        simulate(lam=2.9).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(qd.load_study(path), study)
    with pytest.raises(ValueError, match="saved study, not a checkpoint"):
        simulate(checkpoint=path)


def test_format_version_1_opens_whole():
    study = qd.load_study(support.REFERENCE / "study_v1.npz")
    expected = pd.read_csv(support.REFERENCE / "study_v1.csv", dtype=str)
    assert "40 samples of 100 from negative_binomial(mean=2, size=12)" in repr(study)
    assert list(study.status) == expected.status.tolist()
    found = [*study.params.values(), *study.stderr.values(), study.pvalue]
    assert_array_equal(np.transpose(found), expected.drop(columns="status").map(float))
    assert study.summary().true.tolist() == [2, 12]
    assert study.summary().efficiency.notna().all()


def test_a_checkpoint_of_the_first_release_resumes(tmp_path):
    path = shutil.copy(support.REFERENCE / "half_checkpoint.npz", tmp_path)
    with pytest.raises(ValueError, match="unfinished checkpoint"):
        qd.load_study(path)
    resumed = qd.simulate(negative_binomial(mean=4, size=3), 500, 600, KEY, checkpoint=path)
    assert_same(resumed, qd.load_study(support.REFERENCE / "whole_study.npz"), rtol=1e-9)


def test_a_flipped_bit_never_changes_a_study(tmp_path):
    """In an array's header, one can shift every number without changing the shape."""
    path, small = tmp_path / "study.npz", qd.load_study(support.REFERENCE / "whole_study.npz")
    study = jax.tree.map(lambda leaf: np.concatenate([leaf] * 4), small)
    study.save(path)
    whole = path.read_bytes()
    header = whole.index(b"\x93NUMPY", whole.index(b"values_0"))
    for position in [*range(header, header + 12), *range(len(whole) - 90, len(whole))]:
        for bit in range(8):
            damaged = bytearray(whole)
            damaged[position] ^= 1 << bit
            path.write_bytes(damaged)
            try:
                outcome = qd.load_study(path)
            except ValueError as error:
                outcome = str(error)
            if isinstance(outcome, str):
                assert "damaged" in outcome
            else:
                assert_same(outcome, study)
    with pytest.raises(FileNotFoundError):
        qd.load_study(tmp_path / "absent.npz")


def test_files_that_are_not_studies(tmp_path):
    path = tmp_path / "study.npz"
    whole = (support.REFERENCE / "study_v1.npz").read_bytes()
    for content in (
        b"",
        b"count,frequency\n",
        whole[:-40],
        whole[:2500] + b"\0" * 50 + whole[2550:],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            qd.load_study(path)
    np.savez(path, header=np.array({"version": 1}))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        qd.load_study(path)
    np.savez(path, header='{"format": "jaxqd-study", "version": 2}')
    with pytest.raises(ValueError, match="version 2"):
        qd.load_study(path)
