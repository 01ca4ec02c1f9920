"""Fits that several test files read. Each is made once."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from glmmvb import Control, GlmmvbWarning, datasets, glmer_vb

E = "y ~ Base + Trt + Visit + (1 | id)"
ODD_NAMES = {"y": "fits (n)", "Base": "base.log", "Trt": "class", "Visit": "2nd größe", "id": "site|id:no"}

# By name: the data set, the formula, the family, and other arguments.
MODELS = {
    "E": ("epilepsy", E, "poisson", {}),
    "plain": ("epilepsy", E, "poisson", {"control": Control(refine=False)}),
    "slopes": ("epilepsy", "y ~ Base*Trt + Age + Visit + (1 + Visit | id)", "poisson", {}),
    "independent": ("epilepsy", "y ~ Base + (1 + Visit || id)", "poisson", {}),
    "aliased": ("epilepsy", "y ~ Base + Trt + Visit + period + (1 | id)", "poisson", {}),
    "odd names": (
        "renamed",
        "`fits (n)` ~ `base.log` + `class` + `2nd größe` + (1 | `site|id:no`)",
        "poisson",
        {},
    ),
    "bristol": ("bristol", "cbind(deaths, operations - deaths) ~ 1 + (1 | hospital)", "binomial", {}),
    "cbpp": ("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial", {}),
    "sleep": ("sleepstudy", "Reaction ~ Days + (Days | Subject)", "gaussian", {}),
    "curves": ("sleepstudy", "Reaction ~ poly(Days, 2) + (scale(Days) | Subject)", "gaussian", {}),
    "owls": (
        "owls",
        "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)",
        "poisson",
        {},
    ),
    "overdispersed": ("owls", "SiblingNegotiation ~ FoodTreatment + (1 | Nest)", "negative_binomial", {}),
    "crossed": ("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian", {}),
}


def table(name):
    if name == "renamed":
        return table("epilepsy").rename(columns=ODD_NAMES)
    if name in datasets.names():
        return datasets.load(name)
    return pd.read_csv(Path(__file__).parents[1] / "data" / f"{name}.csv")


def data_of(name):
    return table(MODELS[name][0])


def quietly(*arguments, **options):
    """`glmer_vb`, for the tests that are not about its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmmvbWarning)
        return glmer_vb(*arguments, **options)


def fresh(name):
    _, formula, family, options = MODELS[name]
    return quietly(formula, data_of(name), family, **options)


example = cache(fresh)


@cache
def of_kind(kind):
    """A fit in one of the oracles' families, and its rows."""
    rows = kind.simulate(24, 8)
    return quietly(f"{kind.response} ~ x + f + (1 | g)", rows, **kind.arguments), rows


def with_names(names, seed=0):
    """A fit in which each name is a covariate, a factor's level and the label of a divergent unit."""
    rng = np.random.default_rng(seed)
    units = np.repeat(np.arange(30 * len(names)), 4)
    labels = np.array([*names, *(f"unit {at}" for at in range(29 * len(names)))], dtype=object)
    frame = pd.DataFrame({name: rng.normal(size=len(units)) for name in names})
    frame["level"] = pd.Categorical(rng.choice(["base", *names], len(units)), ["base", *names])
    frame["g<i>_$"] = labels[units]
    frame["y"] = rng.normal(size=len(units)) + 8.0 * (units < len(names))
    terms = " + ".join("`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`" for name in names)
    return quietly(f"y ~ {terms} + level + (1 | `g<i>_$`)", frame, "gaussian")
