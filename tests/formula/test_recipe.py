"""A recipe on new data, learned in chunks, and stored."""

import json
import pickle
import random

import numpy as np
import pandas as pd
import pytest

from glmmvb.errors import DataError, GlmmvbError, GlmmvbWarning
from glmmvb.families import find_family
from glmmvb.formula.design.recipe import Predictor
from glmmvb.formula.design.storage import recipe_from_json, recipe_to_json
from glmmvb.formula.learning.learn import learn_recipe
from glmmvb.formula.parsed import parse

E = "y ~ Base + Trt + Visit + (1 | id)"
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"


def test_transforms_keep_their_state(load, build):
    sleep = load("sleepstudy")
    design = build("Reaction ~ poly(Days, 2) + (scale(Days) | Subject)", sleep, "gaussian")
    for rows in ([13], np.flatnonzero(sleep.Days < 3), []):
        new = design.recipe.apply(sleep.iloc[rows].drop(columns="Reaction"))
        np.testing.assert_array_equal(new.X, design.X[rows])
        np.testing.assert_array_equal(new.terms[0].Z, design.terms[0].Z[rows])


def test_natural_splines_go_on_straight(frame, build):
    recipe = build("y ~ ns(x, 3) + (1 | g)", frame).recipe
    x = frame.x.max() + np.array([-1e-6, 0, 1, 2])
    slopes = np.diff(recipe.apply(pd.DataFrame({"x": x}), terms=[]).X, axis=0) / np.diff(x)[:, None]
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], atol=1e-6)


def test_levels_match_by_label(load, build):
    owls = load("owls")
    design = build(OWLS, owls)
    rows = (owls.FoodTreatment == "Satiated") & (owls.SexParent == "Male")
    flipped = {c: pd.CategoricalDtype(sorted(set(owls[c]))[::-1]) for c in ("FoodTreatment", "SexParent")}
    np.testing.assert_array_equal(design.recipe.apply(owls[rows].astype(flipped)).X, design.X[rows])
    with pytest.raises(DataError, match="no column 'BroodSize'"):
        design.recipe.apply(owls.drop(columns="BroodSize"))


def test_new_level_of_a_fixed_factor(load, build):
    cbpp = load("cbpp")
    recipe = build("incidence ~ factor(period) + (1 | herd)", cbpp).recipe
    with pytest.raises(DataError, match=r"factor\(period\) has the level 5 in row 0"):
        recipe.apply(cbpp[:1].assign(period=5), allow_new_levels=True)


def test_new_units(load, build):
    data = load("epilepsy")
    data["y"] = data.y.where(data.id != 7)
    recipe = build(E, data).recipe
    with pytest.raises(DataError, match=r"id has the level '7' in rows 24, .*allow_new_levels"):
        recipe.apply(data)
    codes = recipe.apply(data[:4].assign(id=[99, 7, 99, 8]), allow_new_levels=True).terms[0].codes
    assert codes[0] == codes[2] != codes[1] and min(codes[:3]) == 58 and codes[3] == 6


def test_new_pairs(frame, build):
    design = build("y ~ (1 | site:plot)", frame)
    new = pd.DataFrame({"site": ["east", "moon", "moon", "moon"], "plot": ["p2", "p1", "p2", "p1"]})
    term = design.recipe.apply(new, allow_new_levels=True).terms[0]
    assert term.levels[term.codes[0]] == "east:p2"
    assert (term.codes[1:] - len(term.levels)).tolist() == [0, 1, 0]


@pytest.mark.parametrize("fitted", [int, float, str, "category"])
@pytest.mark.parametrize("given", [int, float, str, "category"])
def test_ids_match_across_types(fitted, given, load, build):
    data = load("epilepsy")
    design = build(E, data.astype({"id": fitted}))
    new = recipe_from_json(recipe_to_json(design.recipe), design.recipe.family).apply(
        data.astype({"id": given}), allow_new_levels=True
    )
    np.testing.assert_array_equal(new.terms[0].codes, design.terms[0].codes)


def test_incomplete_new_rows(load, build):
    data = load("epilepsy")
    design = build(E, data)
    new = data.iloc[[40, 3, 3, 200, 17]].set_axis(list("baazc"))
    found = design.recipe.apply(new.assign(Visit=new.Visit.where(new.index != "z")))
    assert found.complete.tolist() == [True, True, True, False, True] and np.isnan(found.X[3]).all()
    np.testing.assert_array_equal(found.X[found.complete], design.X[[40, 3, 3, 17]])
    with pytest.raises(DataError, match="Base was numeric in the fitted data, but holds 'high'"):
        design.recipe.apply(new.assign(Base="high"))
    with pytest.warns(GlmmvbWarning, match="undefined"):
        build("y ~ log(period) + (1 | id)", data).recipe.apply(new.assign(period=-1))


def test_an_offset_array_is_not_forgotten(frame, build):
    recipe = build("y ~ (1 | g)", frame, offset=frame.w.to_numpy()).recipe
    with pytest.raises(DataError, match="need their own"):
        recipe.apply(frame)
    assert recipe.apply(frame[:2], offset=[1, 2]).offset.tolist() == [1, 2]


@pytest.mark.parametrize("text", [OWLS, OWLS.replace("~ FoodTreatment*", "~ FoodTreatment:"), OWLS + " - 1"])
@pytest.mark.parametrize("cell", [("Satiated", "Male"), ("Deprived", "Female")])
def test_an_empty_cell_is_not_estimable(text, cell, load, build):
    owls = load("owls")
    seen = (owls.FoodTreatment != cell[0]) | (owls.SexParent != cell[1])
    with pytest.warns(GlmmvbWarning, match="FoodTreatmentSatiated:SexParentMale"):
        recipe = build(text, owls[seen]).recipe
    assert len(recipe.fixed_names) == 3
    assert recipe.apply(owls, terms=[]).estimable.tolist() == seen.tolist()


def test_what_a_recipe_tells(frame, build):
    recipe = build("y ~ x*f + yb + factor(k) + flag + offset(log(w)) + (z | g)", frame).recipe
    assert recipe.fixed_terms == {
        "x": [1],
        "f": [2, 3],
        "yb": [4],
        "factor(k)": [5, 6],
        "flag": [7],
        "x:f": [8, 9],
    }
    assert recipe.predictors == {
        "x": Predictor("numeric", mean=pytest.approx(frame.x.mean())),
        "f": Predictor("factor", ("high", "low", "mid")),
        "yb": Predictor("numeric", (0, 1), pytest.approx(frame.yb.mean())),
        "k": Predictor("factor", (2, 5, 10)),
        "flag": Predictor("factor", (False, True)),
        "w": Predictor("numeric", mean=pytest.approx(frame.w.mean())),
    }
    assert recipe.needed_columns([]) == ["x", "f", "yb", "k", "flag", "w"]
    assert recipe_to_json(pickle.loads(pickle.dumps(recipe))) == recipe_to_json(recipe)  # noqa: S301


def test_large_chunks_give_the_whole_table_s_design(build):
    rng, size = np.random.default_rng(0), 40_000
    x = np.sort(rng.lognormal(size=size))
    data = pd.DataFrame({"y": rng.poisson(2, size), "x": x, "z": rng.normal(size=size).round(1)})
    data = data.assign(
        id=rng.integers(3000, size=size), f=np.where(x > x[-9], "a", rng.choice(["b", "c"], size))
    )
    data = data.assign(gap=(data.id % 7).where(data.index >= 9000), late=(x > 3) * 1.0)
    text = "y ~ f + late + ns(z, 4) + scale(gap) + poly(log(x), 3) + I(2*late) + cut(x, quantile(x))"
    text += " + (1 | f:id)"
    with pytest.warns(GlmmvbWarning):
        whole = build(text, data)
        recipe = learn_recipe(
            parse(text), lambda: (data[j : j + 9000] for j in range(0, size, 9000)), find_family("poisson")
        )
    assert recipe.dropped_names == ["I(2 * late)"] and recipe.notes == whole.recipe.notes
    assert recipe.state["quantile(x)"] == pytest.approx(np.quantile(x, [0, 0.25, 0.5, 0.75, 1]), rel=1e-14)
    assert recipe.terms[0].levels.equals(whole.terms[0].levels)
    parts = [recipe.design(data[j : j + 9000]) for j in range(0, size, 9000)]
    np.testing.assert_allclose(np.vstack([part.X for part in parts]), whole.X, atol=1e-10)
    np.testing.assert_array_equal(np.hstack([part.terms[0].codes for part in parts]), whole.terms[0].codes)
    basis = np.linalg.qr(np.vander(np.log(x), 4, increasing=True))[0][whole.rows, 1:]
    np.testing.assert_allclose(
        np.abs(whole.X[:, recipe.fixed_terms["poly(log(x), 3)"]]), np.abs(basis), atol=1e-10
    )


def test_faults_in_a_later_chunk(frame):
    for later, message in [
        (frame.assign(x="a"), "x is numeric in one part of the data and text in another"),
        (frame.assign(y=-1), "has rows 60 to 119: The response y has -1"),
        (frame.drop(columns="x"), "has rows 60 to 119: The data has no column 'x'"),
    ]:
        with pytest.raises(DataError, match=message):
            learn_recipe(parse("y ~ x + (1 | g)"), [frame, later].copy, find_family("poisson"))


def damage(item, rng):
    if isinstance(item, dict | list) and item and rng.random() < 0.9:
        key = rng.choice(list(item) if isinstance(item, dict) else range(len(item)))
        item[key] = damage(item[key], rng)
        return item
    return rng.choice([None, -1, 10**30, 0.5, "x", [], {}, [[]], True])


@pytest.mark.filterwarnings("ignore::glmmvb.errors.GlmmvbWarning")
def test_damaged_json_gives_our_error(frame, build):
    text = (
        "y ~ ns(x, 2) + poly(z, 2) + scale(w) + w + f + cut(x, 2) + interaction(trt, flag) + (f | site:plot)"
    )
    stored = json.dumps(recipe_to_json(build(text, frame, contrasts={"f": [[1], [2], [4]]}).recipe))
    rng, refused = random.Random(0), 0
    for _ in range(400):
        try:
            recipe_from_json(damage(json.loads(stored), rng), find_family("poisson")).apply(frame)
        except GlmmvbError:
            refused += 1
    assert refused > 100
