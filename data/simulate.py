"""Write the simulated twins of the teaching data: `python data/simulate.py`.

No real row is read. Covariates are drawn to resemble each study's design and rounded margins, and
responses from the paper's model at its rounded posterior means.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray


def _ids(units: NDArray[np.int64]) -> list[str]:
    width = len(str(units.max() + 1))
    return [f"sim{unit + 1:0{width}}" for unit in units]


def _follow_up(rng: Generator, units: int, rows: int, longest: int, dropouts: int) -> tuple[NDArray, NDArray]:
    """Each row's unit and visit (from 0), when `dropouts` units leave early and `rows` rows remain."""
    visits = np.full(units, longest)
    leavers = rng.choice(units, dropouts, replace=False)
    visits[leavers] -= 1
    while visits.sum() > rows:
        visits[rng.choice(leavers[visits[leavers] > 1])] -= 1
    return np.repeat(np.arange(units), visits), np.concatenate([np.arange(count) for count in visits])


def _effects(rng: Generator, units: int, sds: tuple[float, float], correlation: float) -> NDArray:
    """Correlated intercepts and slopes, shape (2, units)."""
    first, second = rng.standard_normal((2, units))
    return np.array([sds[0] * first, sds[1] * (correlation * first + np.sqrt(1 - correlation**2) * second)])


def _logistic(eta: ArrayLike) -> NDArray[np.float64]:
    return 1 / (1 + np.exp(-np.asarray(eta)))


def _scaled(values: NDArray) -> NDArray[np.float64]:
    return (values - values.mean()) / values.std(ddof=1)


def epilepsy(rng: Generator) -> pd.DataFrame:
    unit, period = np.repeat(np.arange(59), 4), np.tile(np.arange(1, 5), 59)
    baseline = np.maximum(6, np.rint(rng.lognormal(3.15, 0.75, 59))).astype(int)[unit]
    years = rng.integers(18, 43, 59)[unit]
    treated = (unit >= 28).astype(int)
    base, age, visit = np.log(baseline / 4), np.log(years) - np.log(years).mean(), 0.2 * period - 0.5
    intercept, slope = _effects(rng, 59, (0.53, 0.76), 0.01)[:, unit]
    eta = 0.21 + 0.88 * base + (0.34 * base - 0.94) * treated + 0.48 * age + intercept
    y = rng.poisson(np.exp(eta + (slope - 0.27) * visit))
    return pd.DataFrame(
        {"id": _ids(unit), "y": y, "Base": base, "Trt": treated, "Age": age, "Visit": visit}
    ).assign(baseline=baseline, age_years=years, period=period)


def bristol(rng: Generator) -> pd.DataFrame:
    operations = rng.integers(120, 580, 12)
    deaths = rng.binomial(operations, _logistic(rng.normal(-1.94, 0.37, 12)))
    names = [f"Simulated {letter}" for letter in "ABCDEFGHIJKL"]
    return pd.DataFrame(
        {"hospital": _ids(np.arange(12)), "deaths": deaths, "operations": operations, "name": names}
    )


def madras(rng: Generator) -> pd.DataFrame:
    unit, month = _follow_up(rng, units=86, rows=922, longest=12, dropouts=17)
    age, gender = rng.binomial(1, 0.36, 86)[unit], rng.binomial(1, 0.47, 86)[unit]
    eta = 1.10 + 1.49 * age - 0.96 * gender - (0.45 + 0.26 * age + 0.09 * gender) * month
    y = rng.binomial(1, _logistic(eta + rng.normal(0, 2.35, 86)[unit]))
    return pd.DataFrame({"id": _ids(unit), "y": y, "t": month, "Age": age, "Gender": gender})


def polypharmacy(rng: Generator) -> pd.DataFrame:
    unit, wave = np.repeat(np.arange(500), 7), np.tile(np.arange(7), 500)
    gender, race = rng.binomial(1, 0.77, 500)[unit], rng.binomial(1, 0.16, 500)[unit]
    age = np.rint(12 * rng.normal(8.65, 2.1, 500).clip(1, 13))[unit] / 12 + wave
    # A lasting need for care makes a subject's visits alike from year to year.
    need = 0.75 * rng.standard_normal(500)[unit] + 0.66 * rng.standard_normal(unit.size)
    band = np.digitize(need, [-1.0, -0.2, 0.55])
    inpatient = rng.binomial(1, np.array([0.01, 0.02, 0.04, 0.11])[band])
    eta = -4.27 + 0.76 * gender - 0.68 * race + 2.61 * np.log(age / 10) + 0.89 * inpatient
    eta += np.array([0, 0.33, 1.21, 1.75])[band] + rng.normal(0, 2.5, 500)[unit]
    y = rng.binomial(1, _logistic(eta))
    bands = {f"MHV_{level}": (band == level).astype(int) for level in (1, 2, 3)}
    return pd.DataFrame(
        {"id": _ids(unit), "y": y, "Year": 2002 + wave, "Gender": gender, "Race": race, "Age": age.round(2)}
    ).assign(**bands, INPTMHV=inpatient)


def skin_cancer(rng: Generator) -> pd.DataFrame:
    units = 1683
    unit, wave = _follow_up(rng, units=units, rows=7081, longest=5, dropouts=870)
    age = np.rint(28 + 57 * rng.beta(4.3, 2.7, units)).astype(int)[unit]
    gender, skin, treated = (rng.binomial(1, share, units)[unit] for share in (0.68, 0.45, 0.5))
    exposure = np.minimum(1 + rng.negative_binomial(0.35, 0.155, units), 21)[unit]
    intercept, slope = _effects(rng, units, (1.11, 0.45), 0.17)[:, unit]
    eta = -2.94 + 0.19 * _scaled(age) + 0.67 * gender + 0.34 * skin + 0.60 * _scaled(exposure) + intercept
    y = rng.poisson(np.exp(eta + (slope - 0.06) * _scaled(wave)))
    return pd.DataFrame(
        {"id": _ids(unit), "y": y, "Year": wave + 1, "Age": age, "Gender": gender, "Skin": skin}
    ).assign(Exposure=exposure, Trt=treated, Center=rng.integers(1, 5, units)[unit])


def write_twins(folder: Path) -> None:
    for seed, draw in enumerate([epilepsy, bristol, madras, polypharmacy, skin_cancer]):
        path = folder / f"{draw.__name__}_simulated.csv"
        draw(np.random.default_rng(seed)).to_csv(path, index=False, float_format="%.10g", lineterminator="\n")


if __name__ == "__main__":
    write_twins(Path(__file__).parent)
