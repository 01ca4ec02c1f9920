"""Fixtures for the whole suite: example data, reference figures, and no downloads."""

import json
import os
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import pytest
from hypothesis import settings

from glmmvb import datasets
from glmmvb.datasets import _fetch

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("repeatable")

TESTS = Path(__file__).resolve().parent

# Data that the repository may not hold is used where a copy lies beside the checkout.
_BESIDE = TESTS.parents[1] / "shared" / "data"
if _BESIDE.is_dir():
    os.environ.setdefault("GLMMVB_DATA", str(_BESIDE / "sources"))
    os.environ.setdefault("GLMMVB_EXAMPLES", str(_BESIDE / "examples"))


def _load(name):
    if name in _fetch.SOURCES:
        file = _fetch.SOURCES[name].file
        if not (_fetch.data_folder() / file).is_file():
            pytest.skip(f"{name} is not bundled: put {file} in $GLMMVB_DATA")
    if name in datasets.names():
        return datasets.load(name)
    if name == "insteval":
        path = Path(os.environ.get("GLMMVB_EXAMPLES", TESTS / "data")) / "insteval.csv"
        if not path.is_file():
            pytest.skip("insteval is too large to bundle: put insteval.csv in $GLMMVB_EXAMPLES")
        return pd.read_csv(path)
    return pd.read_csv(TESTS / "data" / f"{name}.csv")


@pytest.fixture(scope="session")
def load():
    """`load(name)` gives a fresh frame of an example data set, or skips the test if it is absent."""
    return _load


@pytest.fixture(scope="session")
def reference():
    """`reference(name)` gives the contents of tests/reference/NAME.json."""
    return lambda name: json.loads((TESTS / "reference" / f"{name}.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session", autouse=True)
def _only_loopback_downloads():
    retrieve = _fetch._retrieve

    def guarded(address, *arguments):
        if urlsplit(address).hostname != "127.0.0.1":
            raise ConnectionError("the tests run offline")
        return retrieve(address, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fetch, "_retrieve", guarded)
        yield
