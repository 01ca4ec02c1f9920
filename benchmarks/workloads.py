"""Seeded workloads for timing. `python -m benchmarks.workloads NAME OUT.csv` writes one to a file.

Three of them rest on data that the repository may not hold. Without it they are built on simulated
twins of the same shape; nothing is downloaded.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator, default_rng
from numpy.typing import NDArray

from glmmvb import datasets
from glmmvb.datasets import _fetch

ROOT = Path(__file__).resolve().parents[1]
_BESIDE = ROOT.parent / "shared" / "data"

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Workload:
    """A model, its data, and the values that generated the response."""

    formula: str
    family: str
    data: pd.DataFrame
    truth: dict[str, float] = field(default_factory=dict)
    """By the row names of `Fit.posterior`; empty where they are not known, as for a real response."""
    twin: bool = False
    """Whether a simulated twin stands in for real data that is not at hand."""
    options: dict[str, str] = field(default_factory=dict)
    """Further formulas, by the names that glmmvb and glmmTMB both give them."""


def _teaching_data(name: str) -> tuple[pd.DataFrame, bool]:
    """A data set that is not bundled, or else its twin; and whether it is the twin."""
    source = _fetch.SOURCES[name]
    folders = [_fetch.data_folder()] + ([] if os.environ.get("GLMMVB_DATA") else [_BESIDE / "sources"])
    for folder in folders:
        if (folder / source.file).is_file():
            return source.read(folder / source.file), False
    return datasets.load(name, simulated=True), True


def _stacked(data: pd.DataFrame, copies: int) -> pd.DataFrame:
    """Copies of the rows, each copy with clusters of its own, numbered from 0."""
    codes, labels = pd.factorize(data["id"])
    tall = data.iloc[np.tile(np.arange(len(data)), copies)].reset_index(drop=True)
    return tall.assign(id=np.add.outer(len(labels) * np.arange(copies), codes).ravel())


def _linear(data: pd.DataFrame, beta: dict[str, float]) -> NDArray[np.float64]:
    eta = np.zeros(len(data))
    for name, value in beta.items():
        eta += value if name == INTERCEPT else value * data[name].to_numpy()
    return eta


def _coin(rng: Generator, chance: float | NDArray[np.float64], size: int) -> NDArray[np.int64]:
    return (rng.random(size) < chance).astype(np.int64)


def _formula(beta: dict[str, float], bars: list[str]) -> str:
    return "y ~ " + " + ".join(([name for name in beta if name != INTERCEPT] or ["1"]) + bars)


def _with_intercepts(
    rng: Generator, data: pd.DataFrame, beta: dict[str, float], sds: dict[str, float]
) -> tuple[str, NDArray[np.float64], dict[str, float]]:
    """The formula, a drawn linear predictor and the truth of a model with an intercept for each group."""
    eta = _linear(data, beta)
    for group, sd in sds.items():
        codes = data[group].to_numpy()
        eta += rng.normal(0, sd, codes.max() + 1)[codes]
    truth = beta | {f"sd_{INTERCEPT}|{group}": sd for group, sd in sds.items()}
    return _formula(beta, [f"(1 | {group})" for group in sds]), eta, truth


def _logistic(
    rng: Generator, data: pd.DataFrame, beta: dict[str, float], sds: dict[str, float], twin: bool = False
) -> Workload:
    formula, eta, truth = _with_intercepts(rng, data, beta, sds)
    y = _coin(rng, 1 / (1 + np.exp(-eta)), len(data))
    return Workload(formula, "binomial", data.assign(y=y), truth, twin)


def _epilepsy() -> Workload:
    data = datasets.load("epilepsy")[["id", "y", "Base", "Trt", "Age", "Visit"]]
    return Workload("y ~ Base*Trt + Age + Visit + (1 + Visit | id)", "poisson", data)


def _sleepstudy() -> Workload:
    data = pd.read_csv(ROOT / "tests" / "data" / "sleepstudy.csv").rename(columns={"Reaction": "y"})
    return Workload("y ~ Days + (1 + Days | Subject)", "gaussian", data)


def _verbagg() -> Workload:
    raw = pd.read_csv(ROOT / "tests" / "data" / "verbagg.csv")
    raw["y"] = raw["r2"].eq("Y").astype(np.int64)
    data = raw[["id", "item", "y", "Anger", "Gender", "btype", "situ"]]
    return Workload("y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "binomial", data)


def _logit_10k() -> Workload:
    """The polypharmacy covariates 20 times over, with responses drawn near lme4's fit to the real ones."""
    raw, twin = _teaching_data("polypharmacy")
    data = _stacked(raw.assign(LogAge=np.log(raw["Age"] / 10)).drop(columns=["Year", "Age"]), 20)
    beta = {INTERCEPT: -4.35, "Gender": 0.77, "Race": -0.69, "LogAge": 2.59}
    beta |= {"MHV_1": 0.35, "MHV_2": 1.24, "MHV_3": 1.79, "INPTMHV": 0.91}
    return _logistic(default_rng(1), data, beta, {"id": 2.45}, twin)


def _poisson_25k() -> Workload:
    """The skin cancer covariates 15 times over, with responses drawn near lme4's fit to the real ones."""
    rng = default_rng(2)
    raw, twin = _teaching_data("skin_cancer")
    numbers = raw[["Year", "Age", "Exposure"]]
    scaled = {name: (column - column.mean()) / column.std() for name, column in numbers.items()}
    data = _stacked(raw.drop(columns=["Trt", "Center"]).assign(**scaled), 15)
    beta = {INTERCEPT: -2.96, "Year": -0.06, "Age": 0.19, "Gender": 0.66, "Skin": 0.34, "Exposure": 0.60}
    level_sd, slope_sd, correlation = 1.13, 0.50, 0.16
    codes = data["id"].to_numpy()
    first, second = rng.standard_normal((codes.max() + 1, 2))[codes].T
    slope = slope_sd * (correlation * first + np.sqrt(1 - correlation**2) * second)
    y = rng.poisson(np.exp(_linear(data, beta) + level_sd * first + slope * data["Year"].to_numpy()))
    truth = beta | {
        f"sd_{INTERCEPT}|id": level_sd,
        "sd_Year|id": slope_sd,
        f"cor_Year.{INTERCEPT}|id": correlation,
    }
    return Workload(_formula(beta, ["(1 + Year | id)"]), "poisson", data.assign(y=y), truth, twin)


def _logit(clusters: int) -> Workload:
    """Ten rows a cluster; four covariates vary by row and three by cluster."""
    rng = default_rng(3)
    rows = 10 * clusters
    columns: dict[str, NDArray] = {"id": np.arange(rows) // 10}
    columns |= {name: rng.standard_normal(rows) for name in ("x1", "x2", "x3")}
    columns["x4"] = _coin(rng, 0.3, rows)
    columns["x5"] = rng.standard_normal(clusters).repeat(10)
    columns["x6"] = _coin(rng, 0.5, clusters).repeat(10)
    columns["x7"] = _coin(rng, 0.2, clusters).repeat(10)
    beta = {INTERCEPT: -1.0, "x1": 0.5, "x2": -0.3, "x3": 0.2, "x4": 0.4, "x5": -0.5, "x6": 0.3, "x7": 0.6}
    return _logistic(rng, pd.DataFrame(columns), beta, {"id": 1.0})


def _balanced(rng: Generator, clusters: int, rows: int, covariates: int) -> pd.DataFrame:
    """So many rows a cluster, with standard normal x1, x2, ..."""
    values = rng.standard_normal((covariates, clusters * rows))
    named = {f"x{k}": column for k, column in enumerate(values, 1)}
    return pd.DataFrame({"id": np.arange(clusters * rows) // rows} | named)


def _slopes_5k() -> Workload:
    """Binary, with an intercept and five slopes for each of 5,000 clusters, all correlated by 0.3."""
    rng = default_rng(5)
    data = _balanced(rng, 5_000, 20, 5)
    slopes = list(data.columns[1:])
    beta, sds = {INTERCEPT: -0.3} | dict.fromkeys(slopes, 0.3), np.array([0.7, *[0.4] * 5])
    cov = np.outer(sds, sds) * (0.7 * np.eye(6) + 0.3)
    own = rng.multivariate_normal(list(beta.values()), cov, 5_000).repeat(20, axis=0)
    eta = own[:, 0] + np.sum(own[:, 1:] * data[slopes].to_numpy(), axis=1)
    truth = beta | {f"sd_{name}|id": sd for name, sd in zip(beta, sds)}
    formula = _formula(beta, [f"(1 + {' + '.join(slopes)} | id)"])
    return Workload(formula, "binomial", data.assign(y=_coin(rng, 1 / (1 + np.exp(-eta)), len(data))), truth)


def _wide_500() -> Workload:
    """Gaussian, with a fixed effect for each of 500 diagnoses."""
    rng = default_rng(6)
    data, diagnosis = _balanced(rng, 400, 50, 1), rng.integers(500, size=20_000)
    by_diagnosis = rng.normal(0, 0.3, 500)
    _, eta, truth = _with_intercepts(rng, data, {"x1": 0.3}, {"id": 0.7})
    data["diagnosis"], data["y"] = [f"D{k:03}" for k in diagnosis], rng.normal(eta + by_diagnosis[diagnosis])
    return Workload("y ~ x1 + diagnosis + (1 | id)", "gaussian", data, truth | {"sigma": 1.0})


def _hospitals_1m() -> Workload:
    """Binary, in 20 clusters of 50,000 rows."""
    rng, beta = default_rng(7), {INTERCEPT: -2.0, "x1": 0.3, "x2": 0.3, "x3": 0.3}
    return _logistic(rng, _balanced(rng, 20, 50_000, 3), beta, {"id": 0.3})


_TWO_FACTOR_BETA = {INTERCEPT: -0.5, "x1": 0.5, "x2": -0.3, "x3": 0.4}


def _two_factors(rng: Generator, groups: dict[str, NDArray[np.int64]], sds: tuple[float, float]) -> Workload:
    """One covariate varies by row, and one by each factor."""
    first, second = groups.values()
    data = pd.DataFrame(groups).assign(
        x1=rng.standard_normal(first.size),
        x2=rng.standard_normal(first.max() + 1)[first],
        x3=_coin(rng, 0.5, second.max() + 1)[second],
    )
    return _logistic(rng, data, _TWO_FACTOR_BETA, dict(zip(groups, sds)))


def _crossed(seed: int, rows: int, users: int, items: int) -> Workload:
    rng = default_rng(seed)
    groups = {"user": rng.integers(users, size=rows), "item": rng.integers(items, size=rows)}
    return _two_factors(rng, groups, (1.0, 0.5))


def _nested_1m() -> Workload:
    """Classes of 20, ten to a school. Their labels are unique, so the model is (1 | school/classroom)."""
    pupils = np.arange(1_000_000)
    return _two_factors(default_rng(6), {"classroom": pupils // 20, "school": pupils // 200}, (0.5, 0.8))


def _insteval() -> Workload:
    path = Path(os.environ.get("GLMMVB_EXAMPLES") or _BESIDE / "examples") / "insteval.csv"
    if not path.is_file():
        return _insteval_twin()
    data = pd.read_csv(path)[["s", "d", "dept", "y", "service"]]
    return Workload("y ~ service + (1 | s) + (1 | d) + (1 | dept)", "gaussian", data)


def _insteval_twin() -> Workload:
    """Ratings by students of lecturers, mostly of their own department, in the numbers of lme4's InstEval."""
    rng = default_rng(7)
    rows, students, lecturers, departments, sigma = 73_421, 2_972, 1_128, 14, 1.18
    student = np.sort(rng.integers(students, size=rows))
    department = np.where(rng.random(rows) < 0.7, student % departments, rng.integers(departments, size=rows))
    lecturer = (department + departments * rng.integers(lecturers // departments + 1, size=rows)) % lecturers
    data = pd.DataFrame(
        {"s": student, "d": lecturer, "dept": lecturer % departments, "service": _coin(rng, 0.43, rows)}
    )
    beta, sds = {INTERCEPT: 3.28, "service": -0.09}, {"s": 0.33, "d": 0.52, "dept": 0.08}
    formula, eta, truth = _with_intercepts(rng, data, beta, sds)
    return Workload(
        formula, "gaussian", data.assign(y=rng.normal(eta, sigma)), truth | {"sigma": sigma}, True
    )


def _maximal(file: str, family: str) -> Workload:
    """A simulated 2 x 2 experiment in which every effect varies by subject and by item."""
    data = pd.read_csv(ROOT / "tests" / "data" / file)
    return Workload("y ~ a*b + (a*b | subject) + (a*b | item)", family, data)


def _brands() -> Workload:
    """Users crossed with items, eight items to a brand. The brands' SD is small beside the items'."""
    rng = default_rng(8)
    user, item = (rng.integers(units, size=80_000) for units in (4_000, 2_400))
    data = pd.DataFrame({"user": user, "item": item, "brand": item // 8})
    sds = {"user": 0.5, "item": 0.5, "brand": 0.15}
    formula, eta, truth = _with_intercepts(rng, data, {INTERCEPT: 0.0}, sds)
    return Workload(formula, "gaussian", data.assign(y=rng.normal(eta)), truth | {"sigma": 1.0})


def _districts() -> Workload:
    """Rooms of ten pupils, three to a school and four schools to a district, crossed with eight years."""
    rng, rows = default_rng(9), 62_400
    sizes = {"district": 120, "school": 30, "room": 10}
    data = pd.DataFrame({group: np.arange(rows) // size for group, size in sizes.items()})
    data["year"] = rng.integers(8, size=rows)
    beta, sds = {INTERCEPT: 0.0, "x1": 0.3}, {"district": 0.15, "school": 0.5, "room": 0.3, "year": 0.3}
    _, effects, truth = _with_intercepts(rng, data, {}, sds)
    data["x1"] = rng.standard_normal(rows)
    data["y"] = rng.normal(effects + _linear(data, beta))
    formula = _formula(beta, [f"(1 | {group})" for group in sds])
    return Workload(formula, "gaussian", data, beta | truth | {"sigma": 1.0})


def _owls_zinb() -> Workload:
    formula = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"
    data = pd.read_csv(ROOT / "tests" / "data" / "owls.csv")
    return Workload(formula, "negative_binomial", data, options={"ziformula": "~ FoodTreatment"})


def _tens(rng: Generator) -> pd.DataFrame:
    """10,000 clusters of ten rows, with two covariates that vary by row."""
    x1, x2 = rng.standard_normal((2, 100_000))
    return pd.DataFrame({"id": np.arange(x1.size) // 10, "x1": x1, "x2": x2})


def _zinb_100k() -> Workload:
    """Negative binomial counts that depend on x1, with extra zeros that depend on x2."""
    rng, theta, zeros = default_rng(10), 2.0, {INTERCEPT: -1.0, "x2": 0.5}
    data = _tens(rng)
    formula, eta, truth = _with_intercepts(rng, data, {INTERCEPT: 1.0, "x1": 0.3}, {"id": 0.6})
    y = rng.poisson(rng.gamma(theta, np.exp(eta) / theta))
    y *= 1 - _coin(rng, 1 / (1 + np.exp(-_linear(data, zeros))), len(data))
    truth |= {"theta": theta} | {f"zi_{name}": value for name, value in zeros.items()}
    return Workload(formula, "negative_binomial", data.assign(y=y), truth, options={"ziformula": "~ x2"})


def _ordinal_100k() -> Workload:
    """Five categories, cut from a logistic variable."""
    rng, thresholds = default_rng(11), {"1|2": -2.0, "2|3": -0.5, "3|4": 0.5, "4|5": 2.0}
    data = _tens(rng)
    formula, eta, truth = _with_intercepts(rng, data, {"x1": 0.5, "x2": -0.3}, {"id": 1.0})
    y = 1 + np.searchsorted(list(thresholds.values()), rng.logistic(eta))
    return Workload(formula, "ordinal", data.assign(y=y), truth | thresholds)


def _ar1_20k() -> Workload:
    """Counts of 1,000 people in 20 weeks."""
    rng, sd, rho, weeks = default_rng(12), 0.6, 0.7, np.arange(20)
    beta, cov = {INTERCEPT: 1.0, "x1": 0.3}, sd**2 * rho ** np.abs(weeks[:, None] - weeks)
    data = pd.DataFrame({"id": np.arange(20_000) // 20, "week": np.tile(weeks, 1_000)})
    data["x1"] = rng.standard_normal(len(data))
    eta = _linear(data, beta) + rng.multivariate_normal(0 * weeks, cov, 1_000, method="cholesky").ravel()
    formula, truth = _formula(beta, ["ar1(0 + factor(week) | id)"]), {"sd_ar1|id": sd, "rho_ar1|id": rho}
    return Workload(formula, "poisson", data.assign(y=rng.poisson(np.exp(eta))), beta | truth)


_BUILDERS: dict[str, Callable[[], Workload]] = {
    "epilepsy": _epilepsy,
    "sleepstudy": _sleepstudy,
    "verbagg": _verbagg,
    "maximal": partial(_maximal, "sim_maximal.csv", "binomial"),
    "maximal_times": partial(_maximal, "sim_maximal_times.csv", "gaussian"),
    "owls_zinb": _owls_zinb,
    "logit_10k": _logit_10k,
    "poisson_25k": _poisson_25k,
    "slopes_5k": _slopes_5k,
    "wide_500": _wide_500,
    "zinb_100k": _zinb_100k,
    "ordinal_100k": _ordinal_100k,
    "ar1_20k": _ar1_20k,
    "insteval": _insteval,
    "brands": _brands,
    "districts": _districts,
    "crossed_100k": partial(_crossed, seed=4, rows=100_000, users=5_000, items=500),
    "logit_1m": partial(_logit, clusters=100_000),
    "hospitals_1m": _hospitals_1m,
    "logit_10m": partial(_logit, clusters=1_000_000),
    "crossed_1m": partial(_crossed, seed=5, rows=1_000_000, users=50_000, items=10_000),
    "nested_1m": _nested_1m,
}
NAMES = tuple(_BUILDERS)


def load(name: str) -> Workload:
    """Build a workload; every call gives the same data."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no workload {name!r}. The names are {', '.join(NAMES)}.")
    return _BUILDERS[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write a workload's data as CSV.")
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    load(arguments.name).data.to_csv(arguments.out, index=False)
