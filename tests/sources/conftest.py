from pathlib import Path

import pandas as pd
import pytest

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
