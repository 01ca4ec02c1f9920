"""The synthetic frame that lme4's designs were built on, and a short way to a design."""

from pathlib import Path

import pandas as pd
import pytest

from glmmvb.formula.design import make_design, parse


@pytest.fixture
def frame():
    return pd.read_csv(Path(__file__).parent / "frame.csv")


@pytest.fixture(scope="session")
def build():
    return lambda text, data, family="poisson", **options: make_design(parse(text), data, family, **options)
