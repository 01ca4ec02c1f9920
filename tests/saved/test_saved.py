"""Files that earlier releases saved still open, with the figures that the original fits gave."""

import json

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from saved.write import HERE, LATER, MODELS, figures

import glmmvb
from glmmvb.results.storage.files import VERSION


def test_each_version_has_its_files():
    expected = {f"v{version}_{name}.zip" for version in range(1, VERSION + 1) for name in MODELS}
    expected |= {f"v{version}_{name}.zip" for version in range(2, VERSION + 1) for name in LATER}
    assert {path.name for path in HERE.glob("*.zip")} == expected


@pytest.mark.parametrize("path", sorted(HERE.glob("*.zip")), ids=lambda path: path.stem)
def test_a_saved_file_gives_its_figures(path):
    expected, fit = json.loads(path.with_suffix(".json").read_text(encoding="utf-8")), glmmvb.load(path)
    found = figures(fit, pd.DataFrame(expected["rows"]), expected["data"])
    for name, rows in expected["figures"].items():
        assert_frame_equal(pd.DataFrame(found[name]), pd.DataFrame(rows), rtol=1e-8, atol=1e-10, obj=name)
    assert ("Divergent units" in str(fit.summary())) == bool(fit.ngroups)


@pytest.mark.parametrize("path", sorted(HERE.glob("*_epilepsy.zip")), ids=lambda path: path.stem)
def test_a_saved_fit_can_be_compared_with_a_new_one(path):
    formula, family, _ = MODELS["epilepsy"]
    new = glmmvb.glmer_vb(formula, glmmvb.datasets.load("epilepsy"), family)
    assert glmmvb.compare(glmmvb.load(path), new)["elpd_diff"].abs().max() < 1


@pytest.mark.parametrize(
    "changes", [{}, {"prior": None}, {"prior": glmmvb.Prior(beta_variance=100)}], ids=str
)
@pytest.mark.parametrize(("version", "name"), [(1, "Kass-Natarajan"), (2, "half-t")])
def test_an_update_keeps_the_default_prior_of_the_files_release(version, name, changes, tmp_path):
    updated = glmmvb.load(HERE / f"v{version}_cbpp.zip").update(**changes)
    updated.save(tmp_path / "fit.zip", data=True)
    assert f"{name} covariances" in repr(updated)
    assert f"{name} covariances" in repr(glmmvb.load(tmp_path / "fit.zip").update())
