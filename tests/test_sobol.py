"""Sobol points against SciPy's, within the table of direction numbers and past its end."""

import hashlib
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from glmmvb.montecarlo import sobol

END = len(sobol._table())


def points(n, d):
    return sobol.sobol_points(n, d, np.random.default_rng(0))


def test_the_table_holds_scipys_direction_numbers():
    engine = qmc.Sobol(END, scramble=False)
    for k, column in enumerate(sobol._table().T, start=1):
        engine.fast_forward(2**k - 1 - engine.num_generated)
        assert_array_equal(column / 2**30, engine.random(1)[0])


@pytest.mark.parametrize("d", [1, END, END + 1])
def test_the_direction_numbers_generate_scipys_points(d):
    directions, expected = sobol._directions(d, 8), qmc.Sobol(d, scramble=False).random(256)
    for index, point in enumerate(expected):
        chosen = [k for k in range(8) if (index ^ index >> 1) >> k & 1]
        assert_array_equal(np.bitwise_xor.reduce(directions[:, chosen], axis=1) / 2**30, point)


@pytest.mark.parametrize("d", [12, END, END + 1])
def test_points_fill_each_axis_evenly_and_more_extend_fewer(d):
    many = points(1024, d)
    assert (np.sort((many * 1024).astype(int), axis=0) == np.arange(1024)[:, None]).all()
    assert_array_equal(points(256, d), many[:256])


def test_points_are_as_even_as_scipys():
    assert qmc.discrepancy(points(1024, 12)) < 1.1 * qmc.discrepancy(qmc.Sobol(12, seed=0).random(1024))


@pytest.mark.parametrize(
    ("n", "d", "digest"),
    [
        (1, 1300, "b11449365025"),
        (65536, 40, "d1ebcc579e80"),
        (4096, 1280, "d0a245b3c8ec"),
        (4096, 1281, "9cb7ebf8f14f"),
        (64, 3000, "9e229935aebe"),
    ],
)
def test_points_are_those_of_the_first_release(n, d, digest):
    assert hashlib.sha256(points(n, d).astype("<f8").tobytes()).hexdigest().startswith(digest)


def test_a_thousand_sampled_effects_leave_scipy_stats_alone():
    script = (
        "import sys; from glmmvb.montecarlo.noise import sobol_normals; "
        "sobol_normals(64, 1200, 0); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "scipy.stats" not in run.stdout.split()
