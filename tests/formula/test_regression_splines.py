"""cr and cc against patsy's, and against SciPy's interpolating splines."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import glmmvb
from glmmvb.errors import DataError
from glmmvb.families import find_family
from glmmvb.formula.design.storage import recipe_from_json, recipe_to_json
from glmmvb.formula.learning.learn import learn_recipe
from glmmvb.formula.parsed import parse


def table(size=300, digits=1):
    rng = np.random.default_rng(0)
    x = np.sort(rng.gamma(3, size=size)).round(digits)
    return pd.DataFrame({"y": rng.poisson(np.exp(1 + np.sin(x))), "x": x, "g": rng.integers(15, size=size)})


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(
    "arguments", ["df=3", "df=7", "knots=[4, 1.5, 2]", "df=4, lower_bound=1, upper_bound=20"]
)
@pytest.mark.parametrize("name", ["cr", "cc"])
def test_the_design_is_patsys_also_beyond_the_bounds(name, arguments, centred, build):
    ours = f"{name}(x, {arguments})" if centred else f"0 + {name}(x, {arguments}, constraints=NULL)"
    theirs = f"{name}(x, {arguments}, constraints='center')" if centred else f"0 + {name}(x, {arguments})"
    data = table()
    design, expected = build(f"y ~ {ours} + (1 | g)", data), patsy.dmatrix(theirs, data)
    assert_allclose(design.X, expected, atol=1e-12)
    recipe = recipe_from_json(json.loads(json.dumps(recipe_to_json(design.recipe))), design.recipe.family)
    new = data[:40].assign(x=np.linspace(-30, 50, 40))
    assert_allclose(recipe.design(new).X, patsy.dmatrix(expected.design_info, new), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "inner"), [("cr", [3]), ("cr", [1, 2, 5]), ("cc", [2, 5]), ("cc", [1, 2, 5])]
)
def test_each_free_column_interpolates_one_knot(name, inner, build):
    data, knots = table(), [0, *inner, 20]
    design = build(f"y ~ 0 + {name}(x, NULL, {inner}, 0, 20, NULL) + (1 | g)", data)
    size = design.X.shape[1]
    heights = np.eye(size)[np.arange(len(knots)) % size]
    expected = CubicSpline(knots, heights, bc_type="natural" if name == "cr" else "periodic")
    assert_allclose(design.X, expected(data.x), atol=1e-12)


def test_missing_values_count_in_neither_knots_nor_centring(build):
    data = table()
    data.loc[::7, "x"] = np.nan
    design = build("y ~ cr(x, 2) + (1 | g)", data)
    assert design.fixed_names == ["(Intercept)", "cr(x, 2)1", "cr(x, 2)2"]
    assert_allclose(design.X, patsy.dmatrix("cr(x, 2, constraints='center')", data.dropna()), atol=1e-12)


@pytest.mark.parametrize("digits", [1, 12])
@pytest.mark.parametrize("name", ["cr", "cc"])
def test_chunks_give_the_whole_tables_spline(name, digits, build):
    data, text = table(24_000, digits), f"y ~ {name}(x, 5) + (1 | g)"
    data.loc[:3999, "x"] = np.nan
    recipe = learn_recipe(
        parse(text), lambda: (data[j : j + 4000] for j in range(0, 24_000, 4000)), find_family("poisson")
    )
    assert_allclose(recipe.design(data).X, build(text, data).X, atol=1e-12)
    expected = patsy.dmatrix(f"{name}(x, 5, constraints='center')", data.dropna())
    assert_allclose(recipe.design(data).X, expected, atol=1e-12 if digits == 1 else 0.01)


def test_ties_among_very_many_distinct_values(build):
    data = table(40_000, 12)
    data.loc[:24_999, "x"] = 0.0
    assert build("y ~ cr(x, 5) + (1 | g)", data).X.shape[1] == 6
    data.loc[0, "x"] = -1.0
    with pytest.raises(DataError, match="too many values are tied"):
        build("y ~ cr(x, 5) + (1 | g)", data)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cr(x)", "either df or knots"),
        ("cr(x, 3, c(1, 2))", "either df or knots"),
        ("cr(x, 1)", "df must be a whole number from 2"),
        ("cc(x, 2, constraints = NULL)", "df must be a whole number from 3"),
        ("cc(x, 101)", "limit of 100"),
        ("cr(x, knots = seq(1, 5, length.out = 100))", "limit of 100 columns"),
        ("cc(x, knots = c(2, 2))", "2 or more different knots"),
        ("cr(x, knots = 99)", "must lie between"),
        ("cr(x, 3, constraints = 'sum')", 'must be "center" or NULL'),
        ("cr(x, 3, lower_bound = 'a')", "lower_bound must be a finite number"),
        ("cr(x, 3, lower_bound = 5, upper_bound = 1)", "lower bound, 5, is above the upper bound, 1"),
        ("cr(x, 3, lower_bound = 50, upper_bound = 60)", "too many for 0 distinct values"),
        ("cr(g %% 3, 4)", "5 knots are too many for 3 distinct values"),
        ("cr(0 * x, 3)", "needs a range of values"),
        ("cr(x / 0, 3)", "infinite"),
    ],
)
def test_bad_arguments(term, message, build):
    with pytest.raises(DataError, match=message):
        build(f"y ~ {term} + (1 | g)", table())


def test_a_streamed_fit_is_saved_and_predicts_as_one_in_memory(tmp_path):
    data, text = table(), "y ~ cr(x, df = 4) + (1 | g)"
    data.to_csv(tmp_path / "data.csv", index=False)
    fit = glmmvb.glmer_vb(text, tmp_path / "data.csv", "poisson", control=glmmvb.Control(memory_limit="1kB"))
    assert fit._state.frame is None
    fit.save(tmp_path / "fit")
    new = pd.DataFrame({"x": [1.0, np.nan, 6.0], "g": 0})
    found = glmmvb.load(tmp_path / "fit").predict(new)
    assert_allclose(found, glmmvb.glmer_vb(text, data, "poisson").predict(new), rtol=0.01)
    assert list(np.isnan(found)) == [False, True, False]
