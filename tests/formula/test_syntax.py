"""Reading formulas: reprints, spellings, changes, limits and a fuzz."""

import random

import numpy as np
import pandas as pd
import patsy
import pytest

from glmmvb.errors import DataError, FormulaError, GlmmvbError, GlmmvbWarning
from glmmvb.formula.design.storage import recipe_from_json, recipe_to_json
from glmmvb.formula.editing import linear_combination, parse_re_form, update_formula
from glmmvb.formula.functions.catalogue import FUNCTIONS
from glmmvb.formula.parsed import parse


def test_reprint_and_columns():
    formula = parse("y~log( w,base=2 )*`a b`+factor(k)+I(x**2/1e5)+(1+x|site/plot)")
    assert formula.text == "y ~ log(w, base = 2) * `a b` + factor(k) + I(x^2/1e+05) + (1 + x | site/plot)"
    assert sorted(formula.group_columns) == ["plot", "site"]
    assert sorted(formula.label_columns) == ["k", "plot", "site"]
    available = ["site", "other", "x", "y", "w", "a b", "k", "plot"]
    assert formula.columns(available) == [name for name in available if name != "other"]


@pytest.mark.parametrize(
    "terms",
    [
        "C(k) + np.log(w) + I(x**2)",
        "Q('body mass') + center(x) + standardize(z)",
        "C(f, Treatment('mid'))",
        "C(k, Treatment(reference=5))",
        "C(f, Sum) + C(k, Helmert) + C(site, Poly)",
        "C(f, levels=['mid', 'low', 'high']) + np.power(w, 2) + np.where(x > 0, x, 0)",
    ],
)
def test_patsy_spellings(terms, frame, build):
    found = build(f"y ~ {terms} + (1 | g)", frame).X
    expected = patsy.dmatrix(terms, frame.drop(columns=["C", "I"]).astype({"f": object, "site": object}))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_columns_named_like_constants(frame, build):
    data = frame.assign(T=frame.x, F=frame.g, pi=frame.w)
    design = build("y ~ poly(T, 2, raw = T) + log(pi) + (1 | F)", data)
    np.testing.assert_allclose(design.X[:, 1:], np.column_stack([frame.x, frame.x**2, np.log(frame.w)]))
    with pytest.raises(FormulaError, match="no column 'T'"):
        build("y ~ T + (1 | g)", frame)


def test_or_is_true_if_either_side_is(frame, build):
    design = build("y ~ I(x_na > 0 | z > 0) + (1 | g)", frame)
    assert design.rows.tolist() == np.flatnonzero(frame.x_na.notna() | (frame.z > 0)).tolist()
    assert design.X[:, 1].tolist() == ((frame.x_na > 0) | (frame.z > 0))[design.rows].tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x + 1 | g", "needs parentheses"),
        ("y ~ x + y + (1 | g)", "also on the right"),
        ("y ~ x:(1 | g)", "cannot be part of an interaction"),
        ("y ~ 2*x + (1 | g)", "2 is not a term"),
        ("y ~ (1 | 1)", "not a grouping factor"),
        ("y ~ (1 | g - h)", "not a grouping factor"),
        ("y ~ ar1(x | g)", "one factor of times and no intercept"),
        ("y ~ cs(0 + f || g)", "denies"),
        ("y ~ us(x | g, hom = TRUE)", "takes no option"),
        ("y ~ cs(x | g, hom = 2)", "takes one option"),
        ("y ~ poly(x, z) + (1 | g)", "degree must be a constant"),
        ("y ~ scale(x, centre = 1) + (1 | g)", "no argument centre"),
        ("y ~ d$x + (1 | g)", "backticks"),
        ("y ~ eval(x) + (1 | g)", "unknown function"),
        ("y ~ (1 | g) + (1 | g)", "twice"),
        (None, "must be a string"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (". ~ . + w", "y ~ x + z + w + x:z + offset(o) + (1 | g)"),
        ("~ . - x:z - offset(o)", "y ~ x + z + (1 | g)"),
        ("log(.) ~ . - 1", "log(y) ~ x + z + x:z + offset(o) + (1 | g) - 1"),
        ("v ~ . - (1|g) + (x > 0) + (x||h)", "v ~ x + z + (x > 0) + x:z + offset(o) + (x || h)"),
        ("~ a*b + (1|g)", "y ~ a * b + (1 | g)"),
    ],
)
def test_update(change, expected):
    assert update_formula("y ~ x*z + (1|g) + offset(o)", change) == expected


def test_update_of_a_dot_and_of_nothing():
    assert update_formula("y ~ . - g + (1|g)", ". ~ . - b", ["y", "a", "b", "g"]) == "y ~ a + (1 | g)"
    with pytest.warns(GlmmvbWarning, match="removes nothing"):
        update_formula("y ~ x + (x | g)", ". ~ . - (1 | g)")


def test_re_form(frame, build):
    recipe = build("y ~ (x | g) + (f || h) + (1 | site/plot)", frame).recipe
    expected = {"~0": [], "NA": [], "~(1 + x | g)": [0], "~(1 | h)": [1], "~(f || h)": [1, 2, 3]}
    for text, positions in {**expected, "~(1 | site/plot)": [4, 5], "(1 | site:plot)": [4]}.items():
        assert list(parse_re_form(text, recipe)) == positions
    assert parse_re_form("~(1 | g)", recipe)[0].tolist() == [True, False]
    assert parse_re_form("~(1 | g) + (0 + x | g)", recipe)[0].all()
    for text in ("~(w | g)", "~(1 | k)", "~x", "none"):
        with pytest.raises(FormulaError):
            parse_re_form(text, recipe)


def test_linear_combination():
    names = ["(Intercept)", "Trt", "Base:Trt", "poly(x, 2)1", "fa-b", "fa"]
    for text, vector, constant in [
        ("Trt + 1.77*Base:Trt", [0, 1, 1.77, 0, 0, 0], 0),
        ("((Intercept) - poly(x, 2)1)/2 = 3", [0.5, 0, 0, -0.5, 0, 0], -3),
        ("-fa-b - `fa`*2 + Intercept", [1, 0, 0, 0, -1, -2], 0),
    ]:
        found = linear_combination(text, names)
        assert (found[0].tolist(), found[1]) == (vector, constant)
    for text, message in [
        ("Trt*fa", "linear"),
        ("trt", "Did you mean 'Trt'"),
        ("Trt/0", "finite"),
        ("", "needed"),
    ]:
        with pytest.raises(FormulaError, match=message):
            linear_combination(text, names)


def joined(pattern, count, symbol="+"):
    return symbol.join(pattern.format(j) for j in range(count))


PAST_A_LIMIT = {
    "length": "x + " * 20_000 + "x",
    "parentheses": "(" * 5000 + "x" + ")" * 5000,
    "calls": "log(" * 5000 + "x" + ")" * 5000,
    "signs": "-" * 5000 + "x",
    "chain": joined("x{}", 5000, ":"),
    "power": f"({joined('x{}', 30)})^20",
    "product": joined("x{}", 40, "*"),
    "repeated work": joined(f"({joined('x{}', 10)})^10", 500),
    "bars": joined("(1|g{})", 2000),
    "nesting": f"(1|{joined('g{}', 30, '/')})",
    "degree": "poly(x, 1e9, raw = TRUE)",
    "spline": "ns(x, df = 1e9)",
    "breaks": "cut(x, 1e9)",
    "sequence": "I(x %in% 1:1e12)",
    "columns": "factor(x):factor(z):factor(w)",
    "random columns": "(factor(x):f | h)",
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_limits(name, frame, build):
    with pytest.raises((FormulaError, DataError), match="limit") as caught:
        build(f"y ~ {PAST_A_LIMIT[name]} + (1 | g)", frame)
    assert len(str(caught.value)) < 600


def test_limits_on_size(build):
    rows = np.arange(400_000)
    data = pd.DataFrame({"y": rows % 2, "id": rows // 2, "k": rows % 1500, "x": rows / 7})
    with pytest.raises(DataError, match=r"factor\(id\) has 200,000 levels, past the limit"):
        build("y ~ factor(id) + (1 | id)", data)
    for terms in ("factor(k)", joined("scale(x + {})", 1500), joined("poly(x + {}, 9*10, TRUE)", 20)):
        with pytest.raises(DataError, match=r"limit of .* cells"):
            build(f"y ~ {terms} + (1 | id)", data)


CONSTANTS = "0 1 2 3 -1 0.5 1e308 1e-320 NA NULL Inf TRUE T 'low' '' c(1,3) 1:3"
ATOMS = "x z w f k flag x_na f_na day span gone . " + CONSTANTS
SYMBOLS = "+ + - * / : ^ %in% %% %/% == != < >= & | || ~"


def random_expression(rng, depth):
    choice = rng.random()
    if not depth or choice < 0.2:
        return rng.choice(ATOMS.split())
    if choice < 0.45:
        symbol = rng.choice(SYMBOLS.split())
        return f"({random_expression(rng, depth - 1)} {symbol} {random_expression(rng, depth - 1)})"
    name = rng.choice([*FUNCTIONS, *["I"] * 15])
    function = FUNCTIONS[name]
    count = rng.randint(1, 3) if function.columns == ("...",) else len(function.columns)
    args = [random_expression(rng, depth - 1) for _ in range(count)]
    constants = CONSTANTS.split()
    args += [f"{option} = {rng.choice(constants)}" for option in function.options if rng.random() < 0.4]
    return f"{name}({', '.join(args)})"


def random_formula(rng):
    part = random_expression(rng, rng.randint(1, 3))
    shapes = ["y ~ {} + (1 | g)"] * 4 + [
        "{} ~ (1 | g)",
        "y ~ ({} | g)",
        "y ~ (1 | {})",
        "y ~ offset({}) + (1|g)",
    ]
    text = rng.choice(shapes).format(part)
    if rng.random() < 0.2:
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice([*"()[]`'\"\\,=~|!%.\0\n²é٣", ""]) + text[at + rng.randint(0, 2) :]
    return text


def fuzz(frame, build, seed, count):
    rng, built = random.Random(seed), 0
    days = pd.to_timedelta(frame.k, unit="D")
    data = frame.assign(day=pd.Timestamp("2020-01-01") + days, span=days, gone=np.nan)
    for _ in range(count):
        text, family = random_formula(rng), rng.choice(["poisson", "binomial", "gaussian"])
        try:
            design = build(text, data.assign(y=data.yb), family)
        except GlmmvbError:
            continue
        except Exception as problem:
            raise AssertionError(f"{text!r} gave {problem!r}") from problem
        built += 1
        assert all(np.isfinite(a).all() for a in (design.y, design.X, design.offset, design.terms[0].Z)), text
        recipe = recipe_from_json(recipe_to_json(design.recipe), design.recipe.family)
        again = recipe.apply(data.assign(y=data.yb).iloc[design.rows])
        np.testing.assert_allclose(again.X, design.X, err_msg=text)
        assert again.estimable.all(), text
        assert parse(parse(text).text).text == parse(text).text
    return built


@pytest.mark.filterwarnings("ignore::glmmvb.errors.GlmmvbWarning", "error::RuntimeWarning")
def test_fuzz_gives_a_design_or_our_error(frame, build):
    assert fuzz(frame, build, 0, 1200) > 100


@pytest.mark.filterwarnings("ignore::glmmvb.errors.GlmmvbWarning")
def test_fuzz_of_texts_about_a_fit(frame, build):
    rng, recipe = random.Random(0), build("y ~ x + (1 | g)", frame).recipe
    pieces = [*". . ~ x x g 1 0 ( ) | + - * / = ` ' : ^ 1e999 (1|g) (Intercept)".split(), " "]  # noqa: SIM905
    readers = [
        lambda text: update_formula("y ~ x + (1 | g)", text),
        lambda text: parse_re_form(text, recipe),
        lambda text: linear_combination(text, recipe.fixed_names),
    ]
    outcomes = set()
    for _ in range(2000):
        text = rng.choice(["", "~", ".~."]) + "".join(rng.choices(pieces, k=rng.randint(0, 5)))
        for position, read in enumerate(readers):
            try:
                read(text)
                outcomes.add(position)
            except FormulaError:
                pass
    assert outcomes == {0, 1, 2}
