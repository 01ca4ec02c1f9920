"""Patients within hospitals, none divergent: the false alarms of the funnel and of the patients' p-values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pandas as pd

from benchmarks.calibration_report import percent
from benchmarks.responses import draw_response
from benchmarks.tables import markdown
from glmmvb import Control, Fit, glmer_vb
from glmmvb.results.plots.funnel import funnel_of

METHODS = ("message", "cv", "full", "auto")
MOST_FLAGGED, MOST_OUTSIDE = 0.065, 0.07


@dataclass(frozen=True)
class Hospitals:
    """Each patient has one or two 0/1 rows."""

    hospitals: int
    patients: tuple[int, int]
    """The fewest and the most in a hospital."""
    intercept: float
    sds: tuple[float, float]
    """Of the hospitals and of the patients."""
    share: float = 0.03
    """Of the run's replicates."""
    checked: int = 4
    """The replicates in which every patient is tested by every method."""

    @property
    def name(self) -> str:
        size = " to ".join(map(str, dict.fromkeys(self.patients)))
        return f"{self.hospitals} x {size}, logit {self.intercept:g}, SDs {self.sds[0]:g} and {self.sds[1]:g}"

    def draw(self, number: int) -> pd.DataFrame:
        rng = np.random.default_rng([crc32(self.name.encode()), number])
        fewest, most = np.log(self.patients)
        sizes = np.exp(rng.uniform(fewest, most, self.hospitals)).round().astype(int)
        patient = np.repeat(np.arange(sizes.sum()), rng.integers(1, 3, sizes.sum()))
        hospital, risk = (
            np.repeat(np.arange(self.hospitals), sizes)[patient],
            rng.standard_normal(len(patient)),
        )
        eta = self.intercept + 0.5 * risk + rng.normal(0, self.sds[0], self.hospitals)[hospital]
        eta += rng.normal(0, self.sds[1], sizes.sum())[patient]
        y = draw_response(rng, "logit", eta, 1, None)
        return pd.DataFrame({"y": y, "risk": risk, "hospital": hospital, "patient": patient})

    def fit(self, number: int) -> Fit:
        control = Control(threads=1, seed=number)
        return glmer_vb(
            "y ~ risk + (1 | hospital) + (1 | patient)", self.draw(number), "binomial", control=control
        )


HOSPITALS = (
    Hospitals(30, (100, 100), -3.0, (0.15, 1.5)),
    Hospitals(60, (10, 200), -2.0, (0.4, 1.0)),
    Hospitals(60, (10, 100), -1.0, (0.5, 0.3)),
)


def measure(study: Hospitals, number: int) -> pd.DataFrame:
    """The share of the hospitals outside the funnel's 95% limits, and of the patients with p under 0.05."""
    fit = study.fit(number)
    shares = {"outside": np.mean(funnel_of(fit._state, 0).excess() > 1)}
    for method in METHODS if number < study.checked else METHODS[:1]:
        shares[method] = np.mean(fit.conflict(method=method, group="patient")["p"] < 0.05)
    return pd.DataFrame(shares, [0])


def table(results: Mapping[Hospitals, pd.DataFrame]) -> str:
    lines = [
        [study.name, *map(percent, rows[["outside", *METHODS]].mean())] for study, rows in results.items()
    ]
    return markdown(["hospitals x patients", "hospitals outside the funnel", *METHODS], lines)


def misses(results: Mapping[Hospitals, pd.DataFrame]) -> list[str]:
    limits = {"outside": MOST_OUTSIDE} | dict.fromkeys(METHODS, MOST_FLAGGED)
    return [
        f"{study.name}: {name} is {rows[name].mean():.1%}, over {limit:.1%}"
        for study, rows in results.items()
        for name, limit in limits.items()
        if rows[name].mean() > limit
    ]
