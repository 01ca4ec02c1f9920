"""What `Prior` and `Control` accept."""

import dataclasses

import numpy as np
import pytest
from oracles.simulation import simulate

from glmmvb import Control, Prior, glmer_vb
from glmmvb.errors import ArgumentError
from glmmvb.model.options import parse_bytes

BAD = {
    Prior: {
        "beta_mean": [np.nan, "0", None, {"x": np.inf}, [0, "a"]],
        "beta_variance": [0, -1, np.inf, "1", None, True, {"x": 0}, [1, -1], [[1, np.nan], [0, 1]]],
        "autoscale": [None, "yes"],
        "covariance": ["wishart", 1],
        "inflation": [0, -1, np.nan, None, {"g": 0}, [1, 2]],
        "df": [0, np.inf, "3", {"g": -1}],
        "scale": [0, np.nan, "1", {"g": -1}, [[1, 2], [3]]],
        "dispersion_scale": [0, -1, np.nan, [1]],
    },
    Control: {
        "parametrization": ["centred", None],
        "init": ["laplace", 1],
        "retune": [None, "no"],
        "refine": ["auto"],
        "effective_draws": [0, -5, np.inf, None, "1000"],
        "batch_size": [0, 2.5, True],
        "stability": [-1, np.nan],
        "switch_tol": [-1, None],
        "tol": [-1e-6, np.nan, "1e-6"],
        "max_sweeps": [0, 1.5, None],
        "max_time": [-1, "5s"],
        "seed": [-1, 0.5, None],
        "threads": [0, -1, 1.5],
        "memory_limit": [0, -5, "lots", "5 XB", "0MB"],
        "progress": ["bar"],
    },
}


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, field.name) for kind in BAD for field in dataclasses.fields(kind)]
)
def test_a_bad_value_is_refused_by_name(kind, name):
    for value in BAD[kind][name]:
        with pytest.raises(ArgumentError, match=name):
            kind(**{name: value})


@pytest.mark.parametrize("kind", BAD)
def test_options_are_frozen_and_keyword_only(kind):
    with pytest.raises(TypeError):
        kind(1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(kind(), dataclasses.fields(kind)[0].name, 1)


def test_numpy_numbers_and_zeros_are_taken():
    control = Control(seed=np.int64(3), threads=np.int32(2), tol=np.float32(0), stability=0, max_time=0)
    assert (control.seed, control.threads, control.tol) == (3, 2, 0)


def test_inflation_does_not_go_with_huang_wand():
    with pytest.raises(ArgumentError, match="inflation"):
        Prior(covariance="huang-wand", inflation=2)


@pytest.mark.parametrize(
    ("limit", "size"), [("500MB", 5e8), ("2 GiB", 2**31), ("1.5g", 1.5e9), ("64", 64), (3e6, 3e6)]
)
def test_memory_limits(limit, size):
    assert parse_bytes(limit) == size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "nuts"}, "method must be one of"),
        ({"method": "mcmc", "control": Control(refine=False)}, "mcmc.*refine=False"),
        ({"prior": {"df": 3}}, "glmmvb.Prior"),
        ({"control": Prior()}, "glmmvb.Control"),
        ({"control": Control(batch_size=5)}, "sncvmp"),
        ({"control": Control(stability=1), "method": "ncvmp"}, "sncvmp"),
        ({"method": "sncvmp"}, 'several grouping factors \\(g, item\\).*"auto"'),
        ({"control": Control(parametrization="partial")}, '"joint".*several grouping factors'),
        ({"control": Control(retune=False)}, "retune.*several grouping factors"),
    ],
)
def test_arguments_that_do_not_go_together(arguments, message):
    factors = "(1 | g) + (1 | item)" if "several" in message else "(1 | g)"
    with pytest.raises(ArgumentError, match=message):
        glmer_vb(f"y ~ x1 + {factors}", simulate("poisson", items=5), "poisson", **arguments)
