"""glmmvb as a guest in someone else's program."""

import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from oracles.simulation import simulate
from pandas.testing import assert_frame_equal, assert_series_equal
from plans import fit_with
from threadpoolctl import threadpool_info, threadpool_limits

import glmmvb
from glmmvb import Control, DataError, Fit, glmer_vb
from glmmvb.monitor import Monitor
from glmmvb.policy import Plan

FORMULA = "y ~ x1 + (1 | g)"
NOTICE = "compiling"
PATIENCE = 300
"""Seconds after which a child counts as hung."""


@pytest.fixture(scope="module")
def frame():
    return simulate("poisson", 40, items=8)


@pytest.fixture(scope="module")
def fit(frame):
    return glmer_vb(FORMULA, frame, "poisson")


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def assert_is_the_fit(other, fit):
    assert_frame_equal(other.posterior(), fit.posterior(), rtol=1e-7)
    assert_series_equal(other.predict(), fit.predict(), rtol=1e-7)
    assert_frame_equal(other.conflict(), fit.conflict(), rtol=1e-6)


def test_fits_in_several_threads_at_once(frame, fit):
    jobs = [(FORMULA, "poisson"), (FORMULA, "gaussian"), (f"{FORMULA} + (1 | item)", "poisson")]
    alone = [glmer_vb(formula, frame, family).posterior() for formula, family in jobs]
    barrier = threading.Barrier(2 * len(jobs), timeout=PATIENCE)

    def work(job):
        barrier.wait()
        return glmer_vb(job[0], frame, job[1]).posterior(), str(fit.summary())

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with ThreadPoolExecutor(barrier.parties) as pool:
            together = list(pool.map(work, 2 * jobs))
        assert blas_threads() == before
    for (table, summary), wanted in zip(together, 2 * alone):
        assert_frame_equal(table, wanted, check_exact=True)
        assert summary == str(fit.summary())


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize(
    "start", [name for name in multiprocessing.get_all_start_methods() if name != "forkserver"]
)
def test_fits_pass_between_processes(frame, fit, start):
    # The parent has used its own threads before it forks.
    fit_with(Plan(shard_rows=50), FORMULA, frame, "poisson", control=Control(threads=2))
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        assert_is_the_fit(pool.submit(glmer_vb, FORMULA, frame, "poisson").result(PATIENCE), fit)
        assert_is_the_fit(pool.submit(Fit.update, fit).result(PATIENCE), fit)
        assert_frame_equal(
            pool.submit(Fit.conflict, fit, method="cv").result(PATIENCE), fit.conflict(method="cv")
        )
        with pytest.raises(DataError, match="negative"):
            pool.submit(glmer_vb, FORMULA, frame.assign(y=frame.y - 1), "poisson").result(PATIENCE)


def test_fits_under_joblib(frame, fit):
    # With this limit joblib hands over every array as a read-only memory map.
    with joblib.Parallel(2, max_nbytes=1, timeout=PATIENCE) as parallel:
        calls = (
            joblib.delayed(glmer_vb)(FORMULA, frame, "poisson"),
            joblib.delayed(Fit.conflict)(fit, method="cv"),
        )
        other, conflicts = parallel(calls)
    assert_is_the_fit(other, fit)
    assert_frame_equal(conflicts, fit.conflict(method="cv"))


def process_state():
    legacy = np.random.get_state()  # noqa: NPY002
    generators = legacy[1].tobytes(), legacy[2:], random.getstate()
    settings = np.geterr(), np.get_printoptions(), list(warnings.filters), dict(os.environ)
    return generators, settings, blas_threads(), set(threading.enumerate()), signal.getsignal(signal.SIGINT)


@pytest.mark.parametrize(
    ("family", "terms", "method"),
    [("poisson", "", "auto"), ("poisson", "", "sncvmp"), ("gaussian", "+ (1 | item)", "auto")],
)
def test_a_fit_leaves_the_process_and_the_data_as_they_were(frame, family, terms, method):
    data, weights, offset = (
        frame.copy(deep=True),
        np.resize([1.0, 0.0, 2.0], len(frame)),
        frame.x2.to_numpy(copy=True),
    )
    weights.flags.writeable = offset.flags.writeable = False

    def work():
        options = {"weights": weights, "offset": offset, "method": method, "control": Control(threads=2)}
        str(fit_with(Plan(shard_rows=100), FORMULA + terms, data, family, **options).summary())

    # Lazy imports may add warning filters of their own.
    work()
    with threadpool_limits(2, "blas"), np.errstate(all="raise"):
        before = process_state()
        work()
        assert process_state() == before
    assert_frame_equal(data, frame)


def test_a_fit_does_not_follow_later_changes_to_the_data(frame, fit):
    columns = {name: frame[name].to_numpy(dtype=float, copy=True) for name in ("y", "x1")}
    other = glmer_vb(FORMULA, {**columns, "g": frame.g.to_numpy()}, "poisson")
    for values in columns.values():
        values[:] = 1.0
    assert_is_the_fit(other, fit)
    assert_series_equal(other.residuals(), fit.residuals())


@pytest.mark.parametrize("passes", [1, 3])
def test_an_interrupted_fit_gives_back_what_it_borrowed(frame, fit, monkeypatch, passes):
    left = iter(range(passes, -1, -1))

    def tick(*arguments):
        if next(left) == 0:
            signal.raise_signal(signal.SIGINT)

    with threadpool_limits(2, "blas"), monkeypatch.context() as patch:
        patch.setattr(Monitor, "tick", tick)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        before = process_state()
        try:
            with pytest.raises(KeyboardInterrupt):
                fit_with(Plan(shard_rows=50), FORMULA, frame, "poisson", control=Control(threads=2))
            assert process_state() == before
        finally:
            signal.signal(signal.SIGINT, handler)
    assert_is_the_fit(glmer_vb(FORMULA, frame, "poisson"), fit)


SCRIPT = """
import signal, sys
import numpy as np
import glmmvb

def fit(clusters, **options):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), 5)
    y = rng.poisson(np.exp(4 + rng.normal(size=clusters)[g]))
    return glmmvb.glmer_vb("y ~ (1 | g)", {"y": y, "g": g}, "poisson", **options)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_a_second_process_needs_no_compiling_and_answers_ctrl_c(fit):
    # Noncentered sweeps creep on large counts, so only the signal ends this fit.
    script = """
signal.signal(signal.SIGINT, signal.default_int_handler)
fit(30)
endless = glmmvb.Control(parametrization="noncentered", tol=0, max_sweeps=10**9, threads=2, progress=True)
try:
    fit(40_000, method="ncvmp", control=endless)
except KeyboardInterrupt:
    print("interrupted", fit(30).converged)
"""
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT + script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            shown = b""
            while b"passes" not in shown and (more := child.stderr.read1()):
                shown += more
            child.send_signal(signal.SIGINT)
            out, err = child.communicate(timeout=60)
        finally:
            child.kill()
    assert (out.split(), child.returncode) == ([b"interrupted", b"True"], 0), (shown + err).decode()
    assert NOTICE.encode() not in shown + err


def test_a_small_fit_does_without_scipys_blas_which_a_later_one_holds_and_gives_back(fit):
    script = """
import sys
from threadpoolctl import threadpool_info
from glmmvb import _lazy, resources
threads = lambda: {pool["num_threads"] for pool in threadpool_info()}
str(fit(30).summary())
before = threads()
print(*sorted({"scipy.linalg", "scipy.sparse", "scipy.stats"} & set(sys.modules)), "none")
with resources.single_blas:
    _lazy.linalg()
    print(threads() == {1})
print(threads() == before)
"""
    settings = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    child = subprocess.run(
        [sys.executable, "-c", SCRIPT + script],
        env=settings,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert child.stdout.split() == ["none", "True", "True"], child.stderr


def test_a_fit_works_with_nowhere_to_cache_its_kernels(tmp_path):
    # Files stand where the folders would go: permissions would not stop root.
    shutil.copytree(
        Path(glmmvb.__file__).parent, tmp_path / "glmmvb", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in ("glmmvb/compiler/__pycache__", "home"):
        (tmp_path / blocked).touch()
    homes = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "GLMMVB_CACHE", "LOCALAPPDATA"], str(tmp_path / "home" / "none")
    )
    script = "print(glmmvb.__file__, fit(200, method='ncvmp').fixef().item(), sep='\\n')"
    command = [sys.executable, "-c", SCRIPT + script]
    child = subprocess.run(
        command, cwd=tmp_path, env=os.environ | homes, capture_output=True, text=True, timeout=PATIENCE
    )
    assert child.returncode == 0, child.stderr
    source, intercept = child.stdout.splitlines()
    assert Path(source).resolve().is_relative_to(tmp_path.resolve())
    assert float(intercept) == pytest.approx(4, abs=0.2)
    assert [NOTICE in line for line in child.stderr.splitlines()] == [True]
    assert "GLMMVB_CACHE" in child.stderr
    assert "reuse" not in child.stderr
    assert not list(tmp_path.rglob("*.o"))
