"""Everyday studies with fixed true values, on which the default prior is judged.

Each function gives the data set of replicate `number`, the same at every call. A covariate whose true
effect is 0 plays no part in the response, so a model may leave it out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from zlib import crc32

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks.responses import draw_response

MANY_UNITS = 30


def _generator(name: str, number: int) -> Generator:
    return np.random.default_rng([crc32(name.encode()), number])


def _grid(**sizes: int) -> pd.DataFrame:
    """A row for each combination of the columns' values, which count from 0."""
    return pd.DataFrame(dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), -1))))


def _effects(rng: Generator, units: pd.Series, sd: float) -> np.ndarray:
    """A normal effect for each unit, given for each row."""
    return rng.normal(0, sd, units.max() + 1)[units]


def growth(number: int) -> pd.DataFrame:
    """30 people at five times, whose levels differ far more than their slopes. `arm` has no effect."""
    rng, data = _generator("growth", number), _grid(g=30, t=5)
    level, slope = 70 + _effects(rng, data["g"], 10), 0.25 + _effects(rng, data["g"], 0.2)
    return data.assign(arm=data["g"] % 2 - 0.5, y=rng.normal(level + slope * data["t"], 0.5))


def gauge(number: int, effect: float = 2.0) -> pd.DataFrame:
    """Four raters measure ten parts three times, with errors that are tiny beside the parts' spread.

    Parts differ by `batch`, which has the given effect, and by `line`, which has none.
    """
    rng, data = _generator("gauge", number), _grid(part=10, rater=4, reading=3)
    part, rater = data["part"], data["rater"]
    data = data.assign(batch=part // 5 - 0.5, line=part % 2 - 0.5)
    size = 10 + effect * data["batch"] + _effects(rng, part, 1)
    bias = _effects(rng, rater, 0.03) + _effects(rng, 4 * part + rater, 0.02)
    return data.assign(y=rng.normal(size + bias, 0.02))


def maximal(number: int) -> pd.DataFrame:
    """48 subjects meet 32 items in a Latin square. `a` has the same effect on all, and `b` has none."""
    rng, data = _generator("maximal", number), _grid(subject=48, item=32)
    cell = (data["subject"] + data["item"]) % 4
    data = data.assign(a=cell % 2 - 0.5, b=cell // 2 - 0.5)
    mean = 6 + 0.043 * data["a"] + _effects(rng, data["subject"], 0.2) + _effects(rng, data["item"], 0.08)
    return data.assign(y=rng.normal(mean, 0.3))


def cluster_trial(number: int) -> pd.DataFrame:
    """Three pairs of clusters of 20, one of each pair treated. The pair's `stratum` has no effect."""
    rng, data = _generator("cluster_trial", number), _grid(g=6, person=20)
    data = data.assign(treated=data["g"] % 2, stratum=data["g"] // 2 - 1)
    return data.assign(y=rng.normal(data["treated"] + _effects(rng, data["g"], 0.3), 1))


def zero_sds(number: int) -> pd.DataFrame:
    """32 people with four rows in each cell of a 2 x 2 design.

    `a` has the same effect on all. The effects of `b` and `a:b` vary among people, around 0.
    """
    rng, data = _generator("zero_sds", number), _grid(g=32, a=2, b=2, repeat=4)
    level, by_b, by_both = (_effects(rng, data["g"], sd) for sd in (0.9, 0.6, 0.8))
    mean = 5 + level + 0.7 * data["a"] + (by_b + by_both * data["a"]) * data["b"]
    return data.assign(y=rng.normal(mean, 1.9))


def binary(number: int) -> pd.DataFrame:
    """40 clusters of 15 with a 0/1 response, half of them treated. A cluster's `urban` has no effect."""
    rng, data = _generator("binary", number), _grid(g=40, person=15)
    data = data.assign(treated=data["g"] % 2, urban=data["g"] // 20, x=rng.standard_normal(len(data)))
    eta = -1 + 0.8 * data["treated"] + 0.3 * data["x"] + _effects(rng, data["g"], 0.7)
    return data.assign(y=draw_response(rng, "logit", eta.to_numpy(), 1, None))


@dataclass(frozen=True)
class Design:
    draw: Callable[[int], pd.DataFrame]
    formula: str
    fixed: dict[str, float] = field(compare=False)
    sds: dict[str, float] = field(compare=False)
    """The true values, like `fixed`, under the names of `Fit.posterior`."""
    units: int
    """Of the factor that has the fewest."""
    family: str = "gaussian"
    share: float = 0.4
    """Of the run's replicates. A costly design takes fewer."""

    @property
    def name(self) -> str:
        return self.draw.__name__


DESIGNS = (
    Design(
        growth,
        "y ~ t*arm + (t | g)",
        {"(Intercept)": 70, "t": 0.25, "arm": 0, "t:arm": 0},
        {"sd_(Intercept)|g": 10, "sd_t|g": 0.2, "sigma": 0.5},
        units=30,
    ),
    Design(
        gauge,
        "y ~ batch + line + (1 | part) + (1 | rater) + (1 | part:rater)",
        {"(Intercept)": 10, "batch": 2, "line": 0},
        {
            "sd_(Intercept)|part": 1,
            "sd_(Intercept)|rater": 0.03,
            "sd_(Intercept)|part:rater": 0.02,
            "sigma": 0.02,
        },
        units=4,
    ),
    Design(
        maximal,
        "y ~ a + b + (a | subject) + (a | item)",
        {"(Intercept)": 6, "a": 0.043, "b": 0},
        {
            "sd_(Intercept)|subject": 0.2,
            "sd_a|subject": 0,
            "sd_(Intercept)|item": 0.08,
            "sd_a|item": 0,
            "sigma": 0.3,
        },
        units=32,
        share=0.2,
    ),
    Design(
        cluster_trial,
        "y ~ treated + stratum + (1 | g)",
        {"(Intercept)": 0, "treated": 1, "stratum": 0},
        {"sd_(Intercept)|g": 0.3, "sigma": 1},
        units=6,
    ),
    Design(
        zero_sds,
        "y ~ a*b + (a*b | g)",
        {"(Intercept)": 5, "a": 0.7, "b": 0, "a:b": 0},
        {"sd_(Intercept)|g": 0.9, "sd_a|g": 0, "sd_b|g": 0.6, "sd_a:b|g": 0.8, "sigma": 1.9},
        units=32,
        share=0.2,
    ),
    Design(
        binary,
        "y ~ treated + urban + x + (1 | g)",
        {"(Intercept)": -1, "treated": 0.8, "urban": 0, "x": 0.3},
        {"sd_(Intercept)|g": 0.7},
        units=40,
        family="binomial",
    ),
)
