from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import pytest

from glmmvb import Control
from glmmvb.call import Call
from glmmvb.monitor import Monitor
from glmmvb.opening import InMemory, open_data
from glmmvb.policy import Plan
from glmmvb.results.fingerprint import DesignFingerprint
from glmmvb.results.state import ARGUMENTS
from glmmvb.sources.tables import read_table

LABELS = {"id", "Nest"}


def _read(data, columns=None):
    return read_table(data, lambda names: (columns or names, LABELS))


@pytest.fixture(scope="session")
def read():
    """`read(data, columns)` reads as for a model that is grouped by id or Nest."""
    return _read


@pytest.fixture
def read_text(tmp_path):
    """`read_text(content, columns)` reads text or bytes by way of a file."""

    def read_text(content, columns=None):
        path = Path(tmp_path, "table.csv")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return _read(path, columns)

    return read_text


@pytest.fixture(params=["epilepsy", "owls"])
def clean(request, load):
    """An example table as pandas reads its clean file."""
    return load(request.param)


@pytest.fixture(scope="session")
def same():
    """`same(found, expected)` compares names, values, and which columns are numbers."""

    def same(found, expected):
        assert [kind.kind in "if" for kind in found.dtypes] == [kind.kind in "if" for kind in expected.dtypes]
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-13, atol=0)

    return same


@pytest.fixture(scope="session")
def opened():
    """`opened(formula, data)` has the recipe and the design. Read in pieces, the data must give the same."""

    def opened(formula, data, family="poisson"):
        arguments = {**dict.fromkeys(ARGUMENTS), "family": family, "method": "auto"}
        call = Call.of(formula, arguments | {"control": Control(memory_limit=1)}, Plan())
        whole = InMemory.of(data, call)
        if isinstance(data, Path | dd.DataFrame):
            with open_data(data, call, Monitor(1)) as pieces:
                pieces.describe()
                assert pieces._digest == DesignFingerprint(whole.design)()
                assert pieces.recipe.fixed_names == whole.recipe.fixed_names
                assert pieces.recipe.codebooks == whole.recipe.codebooks
                for found, wanted in zip(pieces.recipe.terms, whole.recipe.terms):
                    assert set(found.levels) == set(wanted.levels)
        return whole

    return opened
