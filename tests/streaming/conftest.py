import tempfile

import numpy as np
import pandas as pd
import pytest


def _visits(patients, seed=0):
    """Shuffled rows with gaps, every kind of response, and a site that only the last rows have."""
    rng = np.random.default_rng(seed)
    rows = 6 * patients
    frame = pd.DataFrame({"id": rng.permutation(rows) // 6, "x": rng.normal(50, 10, rows)})
    frame["x"] = frame["x"].sort_values().to_numpy()  # no part of the data shows its mean
    frame["site"] = rng.choice(["north", "south"], rows)
    frame.loc[rows - rows // 20 :, "site"] = "east"
    frame["clinic"] = rng.integers(12, size=rows)
    frame["t"], frame["n"], frame["w"] = (
        rng.normal(size=rows),
        rng.integers(1, 5, rows),
        rng.integers(3, size=rows),
    )
    eta = rng.normal(0, 0.7, patients)[frame["id"]] + rng.normal(0, 0.4, 12)[frame["clinic"]]
    eta += 0.03 * (frame["x"] - 50) + 0.3 * (frame["site"] == "south")
    frame["y"] = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    frame["k"] = rng.binomial(frame["n"], 1 / (1 + np.exp(-eta)))
    frame["count"] = rng.poisson(frame["n"] * np.exp(eta) * rng.gamma(3, 1 / 3, rows))
    frame["score"] = rng.normal(eta, 1)
    frame["gappy"] = frame["x"].mask(rng.random(rows) < 0.03)
    frame.loc[rng.random(rows) < 0.01, "site"] = None
    return frame


@pytest.fixture(scope="session")
def make_visits():
    return _visits


@pytest.fixture(scope="session")
def visits():
    return _visits(600)


@pytest.fixture(scope="session")
def further_models():
    """By name: rows of which no part has every category, a formula and `glmer_vb`'s other arguments."""
    frame = _visits(150).sort_values("score", ignore_index=True)
    frame["grade"] = pd.cut(
        frame["score"], [-np.inf, -1, 0, 1, np.inf], labels=["poor", "fair", "good", "best"]
    )
    frame["count"] *= frame["w"] > 0
    zeros = {"family": "nbinom2", "ziformula": "~ scale(gappy) + site", "dispformula": "~ t + offset(log(n))"}
    return {
        "ordinal": (frame, "grade ~ scale(gappy) + site + (1 | id)", {"family": "ordinal", "weights": "w"}),
        "zeros": (frame, "count ~ x + offset(log(n)) + (1 | id)", zeros),
    }


@pytest.fixture(scope="session")
def write_parts():
    def write_parts(frame, folder, parts=4):
        folder.mkdir(exist_ok=True)
        for at, rows in enumerate(np.array_split(np.arange(len(frame)), parts)):
            frame.iloc[rows].to_parquet(folder / f"part{at}.parquet", index=False)
        return folder

    return write_parts


@pytest.fixture
def parts(visits, write_parts, tmp_path):
    return write_parts(visits, tmp_path / "visits")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Makes small data fill many pages, and gives the folder for temporary files."""
    for module in ("scratch", "shelf"):
        monkeypatch.setattr(f"glmmvb.streaming.{module}.PAGE_BYTES", 20_001)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture(scope="session")
def agree():
    """`agree(streamed, in_memory)` compares posteriors, in SDs, and what was learned from the rows."""

    def agree(fit, expected, within=0.02):
        assert fit._state.design is None and expected._state.design is not None
        found, wanted = fit.posterior(), expected.posterior()
        assert list(found.index) == list(wanted.index)
        assert ((found["mean"] - wanted["mean"]).abs() / wanted["sd"]).max() < within
        assert (found["sd"] / wanted["sd"] - 1).abs().max() < within
        assert fit._state.recipe.notes == expected._state.recipe.notes
        assert fit._state.fingerprint() == expected._state.fingerprint()
        for factor, rows in enumerate(expected._state.outcome.unit_rows):
            assert fit._state.units(factor).equals(expected._state.units(factor))
            np.testing.assert_array_equal(fit._state.outcome.unit_rows[factor], rows)

    return agree
