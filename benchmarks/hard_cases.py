"""Random models that are hard to fit. A case depends on its number alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.responses import CLASSICAL, DISPERSIONS, FAMILIES, draw_response
from glmmvb import Control, Prior
from glmmvb._arrays import Floats, Ints

# Each hardship's chance, and the families that it can befall.
_TRUNCATED = "truncated_poisson", "truncated_negative_binomial"
_COUNTS = "poisson", "negative_binomial", "negative_binomial_1", *_TRUNCATED
_BINOMIAL, _LOCATED = ("binomial", "beta_binomial"), ("gaussian", "student_t")
_POSITIVE, _NORMAL = ("gamma", "lognormal", "beta"), ("gaussian", "lognormal")
_DISCRETE, _ALL = (*_COUNTS, *_BINOMIAL, "ordinal"), tuple(family for family, _ in FAMILIES.values())
CLASSICAL_CASES, CASES = 2000, 2600
"""The first cases have the families of lme4, and the rest the others, or a ziformula or dispformula."""
HARDSHIPS = {
    "few clusters": (0.15, _ALL),
    "tiny clusters": (0.2, _ALL),
    "huge clusters": (0.08, _ALL),
    "rare events": (0.2, (*_DISCRETE, "beta")),
    "zero variance": (0.15, _ALL),
    "large variance": (0.15, _ALL),
    "correlation near 1": (0.3, _ALL),
    "separation": (0.12, _DISCRETE),
    "wild scales": (0.2, _ALL),
    "counts in the millions": (0.15, _COUNTS + _BINOMIAL),
    "extreme dispersion": (0.25, tuple(DISPERSIONS)),
    "collinear predictors": (0.08, _ALL),
    "weights": (0.15, _ALL),
}
# Each random term is a grouping factor and its columns.
_STRUCTURES = {
    "(1 | g)": (0.4, [("g", ["1"])]),
    "(1 + x | g)": (0.2, [("g", ["1", "x"])]),
    "(1 + x || g)": (0.05, [("g", ["1"]), ("g", ["x"])]),
    "(0 + x | g)": (0.03, [("g", ["x"])]),
    "(1 + x + z | g)": (0.04, [("g", ["1", "x", "z"])]),
    "(1 | h) + (1 | g)": (0.1, [("h", ["1"]), ("g", ["1"])]),
    "(1 | g) + (1 | c)": (0.11, [("g", ["1"]), ("c", ["1"])]),
    "(1 + x | g) + (1 | c)": (0.04, [("g", ["1", "x"]), ("c", ["1"])]),
    "(1 | h) + (1 | g) + (1 | c)": (0.03, [("h", ["1"]), ("g", ["1"]), ("c", ["1"])]),
}


@dataclass(frozen=True)
class Case:
    number: int
    arguments: dict[str, Any]
    """For `glmer_vb`."""
    hardships: tuple[str, ...]
    truth: dict[str, float]
    """The generating values, under the names of `Fit.posterior`."""

    def __str__(self) -> str:
        given, data = self.arguments, self.arguments["data"]
        units = ", ".join(
            f"{data[name].nunique()} {name}" for name in "ghc" if f" {name})" in given["formula"]
        )
        options = [
            f"{name}={value}"
            for chosen in (given["prior"], given["control"])
            for name, value in vars(chosen).items()
            if value != getattr(type(chosen), name) and name != "threads"
        ]
        described = [given["family"], given["link"], given["method"], *options, *self.hardships]
        described += [f"{name} {given[name]}" for name in ("ziformula", "dispformula") if name in given]
        return f"{self.number}: {given['formula']}; {len(data)} rows, {units}; {', '.join(described)}"


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _clusters(rng: np.random.Generator, hardships: set[str], most_clusters: int) -> Ints:
    """Each row's cluster."""
    count = rng.integers(2, 6) if "few clusters" in hardships else round(_log_uniform(rng, 8, most_clusters))
    most = 2 if "tiny clusters" in hardships else min(rng.integers(3, 30), 3000 // count)
    sizes = rng.integers(1, most + 1, count)
    if "huge clusters" in hardships:
        sizes[:2] = round(_log_uniform(rng, 300, 5000))
    return np.repeat(np.arange(count), sizes)


def _predictors(rng: np.random.Generator, hardships: set[str], structure: str) -> pd.DataFrame:
    """g is nested in h and crossed with c. `treated` is constant within g."""
    # Models with several effects a row cost far more, so few of them are large.
    large = structure == "(1 | g)" or rng.random() < 0.15
    g = _clusters(rng, hardships, 1200 if large else 60)
    rows, count = len(g), g[-1] + 1
    most_crossed = 1200 if large else 30
    x, z = rng.standard_normal((2, rows))
    columns = {
        "g": g,
        "h": g % max(2, count // rng.integers(2, 8)),
        "c": rng.integers(round(_log_uniform(rng, 3, max(4, min(most_crossed, rows / 2)))), size=rows),
        "x": x,
        "z": x + 1e-3 * z if "collinear predictors" in hardships else z,
        "treated": rng.permutation(count)[g] % 2,
    }
    return pd.DataFrame(columns)


def _effects(rng: np.random.Generator, hardships: set[str], units: int, sd: Floats) -> Floats:
    near_one = "correlation near 1" in hardships
    shared = 1 - _log_uniform(rng, 1e-6, 1e-2) if near_one else rng.uniform(0, 0.6)
    common, own = rng.standard_normal((units, 1)), rng.standard_normal((units, len(sd)))
    return (np.sqrt(shared) * common + np.sqrt(1 - shared) * own) * sd * rng.choice([-1, 1], len(sd))


def _random_part(
    rng: np.random.Generator, hardships: set[str], data: pd.DataFrame, structure: str
) -> tuple[Floats, dict[str, float]]:
    """The effects' share of the linear predictor, and their SDs."""
    eta, truth = np.zeros(len(data)), dict[str, float]()
    for group, columns in _STRUCTURES[structure][1]:
        sd = rng.uniform(0.2, 1.0, len(columns))
        if "large variance" in hardships and columns[0] == "1":
            sd[0] = rng.uniform(2, 5)
        if "zero variance" in hardships and not truth:
            sd[-1] = 0
        effects = _effects(rng, hardships, data[group].max() + 1, sd)[data[group]]
        for column, effect, spread in zip(columns, effects.T, sd):
            eta += effect if column == "1" else effect * data[column].to_numpy()
            truth[f"sd_{'(Intercept)' if column == '1' else column}|{group}"] = float(spread)
    return eta, truth


def _intercept(rng: np.random.Generator, hardships: set[str], family: str, link: str) -> float:
    if "counts in the millions" in hardships and family in _COUNTS:
        return rng.uniform(13, 17)
    if "rare events" in hardships:
        return rng.uniform(-3.2, -2) if link == "probit" else rng.uniform(-7, -3.5)
    return rng.uniform(-1, 3) if family in _COUNTS else rng.uniform(-1.5, 1)


def _dispersion(rng: np.random.Generator, hardships: set[str], family: str) -> float:
    if "extreme dispersion" not in hardships:
        return _log_uniform(rng, 0.5, 5)
    ends = {"lognormal": (1e-4, 3), "negative_binomial_1": (1e-4, 100), "beta": (0.5, 1e5)}
    low, high = (1e-4, 100) if family in _LOCATED else ends.get(family, (0.05, 1e5))
    return float(rng.choice([low, high]) * rng.uniform(1, 3))


def _trials(rng: np.random.Generator, hardships: set[str], rows: int, *, several: bool) -> Ints:
    if "counts in the millions" in hardships:
        return rng.integers(10**6, 10**7, rows)
    return rng.integers(1, rng.choice([3, 10, 5, 50] if several else [1, 1, 5, 50]) + 1, rows)


def _separate(rng: np.random.Generator, data: pd.DataFrame, family: str, truth: dict[str, float]) -> None:
    """The least response among the treated or, for some bounded ones, responses that x alone decides."""
    if family in (*_BINOMIAL, "ordinal") and rng.random() < 0.4:
        ranks = 1 + np.digitize(data["x"], [-0.5, 0.5])
        data["y"] = ranks if family == "ordinal" else data["trials"] * (data["x"] > 0)
        truth.clear()
    else:
        data["y"] = data["y"].clip(
            upper=np.where(data["treated"], family in (*_TRUNCATED, "ordinal"), np.inf)
        )
        del truth["treated"]


def _rescale(rng: np.random.Generator, data: pd.DataFrame, family: str, truth: dict[str, float]) -> None:
    """Put x, z and a measurement in other units, and move z far from 0."""
    for column in ("x", "z"):
        unit = 10.0 ** rng.integers(-8, 9)
        data[column] *= unit
        truth.update(
            {name: truth[name] / unit for name in truth if name.split("|")[0] in (column, f"sd_{column}")}
        )
    data["z"] += data["z"].abs().mean() * 10.0 ** rng.integers(0, 6)
    for name in ("(Intercept)", *[name for name in truth if name.startswith("sd_(")] * ("sd_z|g" in truth)):
        truth.pop(name, None)
    for name in [name for name in truth if name.startswith(("zi_", "disp_")) or name[0].isdigit()]:
        del truth[name]
    if family in ("gamma", "lognormal"):
        data["y"] *= 10.0 ** rng.integers(-8, 9)
    if family in _LOCATED:
        unit = 10.0 ** rng.integers(-8, 9)
        data["y"] = (data["y"] + 10.0 ** rng.integers(0, 6)) * unit
        truth.update({name: value * unit for name, value in truth.items() if name != "nu"})


def _options(rng: np.random.Generator, one_factor: bool) -> dict[str, Any]:
    priors = [Prior(), Prior(covariance="huang-wand"), Prior(autoscale=False), Prior(beta_variance=10)]
    method = str(rng.choice(["auto", "ncvmp", "sncvmp" if one_factor else "auto"], p=[0.76, 0.12, 0.12]))
    control: dict[str, Any] = {"threads": 1}
    if rng.random() < 0.1:
        control["init"] = "pql"
    if method != "auto" and rng.random() < 0.3:
        control["refine"] = True
    if one_factor and rng.random() < (0.05 if method == "auto" else 0.4):
        control["parametrization"] = str(rng.choice(["partial", "centered", "noncentered"]))
        control["retune"] = bool(rng.random() < 0.7)
    prior = priors[rng.choice(len(priors), p=[0.6, 0.27, 0.08, 0.05])]
    return {"prior": prior, "method": method, "control": Control(**control)}


def _kind(rng: np.random.Generator, *, classical: bool) -> tuple[str, dict[str, str]]:
    """The kind of response, and any further formulas."""
    if classical:
        return str(rng.choice(list(CLASSICAL))), {}
    while True:
        family = FAMILIES[kind := str(rng.choice(list(FAMILIES)))][0]
        formulas = {}
        if family in (*_COUNTS, *_BINOMIAL, *_POSITIVE) and rng.random() < 0.4:
            formulas["ziformula"] = str(rng.choice(["~ 1", "~ x + treated"]))
        if family in DISPERSIONS and rng.random() < 0.3:
            formulas["dispformula"] = "~ x + treated"
        if formulas or kind not in CLASSICAL:
            return kind, formulas


def _linear(
    rng: np.random.Generator,
    data: pd.DataFrame,
    formula: str,
    part: str,
    intercept: float,
    truth: dict[str, float],
) -> Floats:
    """A further formula's predictor. Its coefficients go to `truth`."""
    slopes = {name: rng.normal(0, 0.4) for name in ("x", "treated") if name in formula}
    truth |= {f"{part}_{name}": value for name, value in {"(Intercept)": intercept, **slopes}.items()}
    return intercept + data[list(slopes)].to_numpy() @ np.array(list(slopes.values()))


def _further(
    rng: np.random.Generator,
    data: pd.DataFrame,
    family: str,
    formulas: dict[str, str],
    truth: dict[str, float],
) -> dict[str, Any]:
    """`draw_response`'s keywords. Their values go to `truth`."""
    further: dict[str, Any] = {}
    if family == "student_t":
        further["nu"] = truth["nu"] = _log_uniform(rng, 1.2, 30)
    if family == "ordinal":
        cuts = np.sort(rng.normal(0, 1.5, rng.choice([1, 2, 4, 6, 10])))
        further["thresholds"], intercept = cuts, truth.pop("(Intercept)")
        truth |= {f"{k}|{k + 1}": cut - intercept for k, cut in enumerate(cuts.tolist(), 1)}
    if "ziformula" in formulas:
        logit = _linear(rng, data, formulas["ziformula"], "zi", rng.uniform(-4, 1.5), truth)
        further["zero"] = special.expit(logit)
    return further


def make_case(number: int) -> Case:
    rng = np.random.default_rng([20140, number])
    kind, formulas = _kind(rng, classical=number < CLASSICAL_CASES)
    family, link = FAMILIES[kind]
    structure = str(rng.choice(list(_STRUCTURES), p=[chance for chance, _ in _STRUCTURES.values()]))
    terms = _STRUCTURES[structure][1]
    hardships = {
        name for name, (chance, where) in HARDSHIPS.items() if rng.random() < chance and family in where
    }
    if all(len(columns) == 1 for _, columns in terms):
        hardships.discard("correlation near 1")

    data = _predictors(rng, hardships, structure)
    slopes = dict(zip(("x", "z", "treated"), rng.normal(0, 0.5, 3).tolist()))
    eta, sds = _random_part(rng, hardships, data, structure)
    truth = {"(Intercept)": _intercept(rng, hardships, family, link), **slopes, **sds}
    eta += truth["(Intercept)"] + data[list(slopes)].to_numpy() @ list(slopes.values())
    dispersion: Any = _dispersion(rng, hardships, family)
    if "dispformula" in formulas:
        dispersion = np.exp(_linear(rng, data, formulas["dispformula"], "disp", np.log(dispersion), truth))
    elif family in DISPERSIONS:
        truth[DISPERSIONS[family]] = dispersion

    several = family in _BINOMIAL and number >= CLASSICAL_CASES
    data["trials"] = _trials(rng, hardships, len(data), several=several)
    hardships -= {"weights"} if several else set()
    data["w"] = rng.choice([0, 1e-3, 0.5, 1, 1, 2], len(data)) if "weights" in hardships else 1.0
    if family == "binomial":
        data["w"] = np.ceil(data["w"])  # so that the successes stay whole
    if family == "lognormal":
        data["w"] = data["w"].replace(1e-3, 0.25)  # so that the responses stay within a double's range
    weights = data["w"].clip(lower=0.25 if family == "lognormal" else 1e-3).to_numpy()
    noise = dispersion / np.sqrt(weights) if family in _NORMAL else dispersion
    data["y"] = draw_response(
        rng, kind, eta, data["trials"], noise, **_further(rng, data, family, formulas, truth)
    )
    if "weights" in hardships and family != "gaussian":
        # These weights count a row more or less than once, which no spread generated.
        truth = {name: truth[name] for name in ("(Intercept)", *slopes) if name in truth}
    if family == "beta" and not data["y"].replace(0, 0.5).between(1e-299, 1 - 1e-15).all():
        truth.clear()  # a double cannot hold the responses that were drawn
    if "separation" in hardships:
        _separate(rng, data, family, truth)
    if "wild scales" in hardships:
        _rescale(rng, data, family, truth)

    response = "cbind(y, trials - y)" if family in _BINOMIAL and data["trials"].max() > 1 else "y"
    arguments = {
        "formula": f"{response} ~ x + z + treated + {structure}",
        "data": data,
        "family": family,
        "link": link,
        **formulas,
        "weights": "w" if "weights" in hardships else None,
        **_options(rng, one_factor=len({group for group, _ in terms}) == 1),
    }
    return Case(number, arguments, tuple(name for name in HARDSHIPS if name in hardships), truth)
