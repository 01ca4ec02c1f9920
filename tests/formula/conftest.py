"""The synthetic frame that lme4's designs were built on, and a short way to a design and its recipe."""

from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from glmmvb.families import find_family
from glmmvb.formula.learning.learn import make_design
from glmmvb.formula.parsed import parse


@pytest.fixture
def frame():
    return pd.read_csv(Path(__file__).parent / "frame.csv")


@pytest.fixture(scope="session")
def build():
    def built(text, data, family="poisson", **options):
        recipe, design = make_design(parse(text), data, find_family(family), **options)
        return SimpleNamespace(**vars(design), clusters=design.clusters, recipe=recipe)

    return built
