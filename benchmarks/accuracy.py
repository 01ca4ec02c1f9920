"""The default fit, the chains and the plain fit against the NUTS runs in tests/reference: `make accuracy`."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.tables import markdown
from glmmvb import Prior, datasets, glmer_vb
from glmmvb.datasets import _fetch

_TESTS = Path(__file__).resolve().parents[1] / "tests"
AGREEMENT = (0.15, 0.1, 0.25)
"""The largest `nuts_errors` of a fit that agrees with NUTS."""


def references() -> list[dict[str, Any]]:
    found = (json.loads(path.read_text("utf-8")) for path in sorted((_TESTS / "reference").glob("*.json")))
    return [reference for reference in found if "parameters" in reference]


def model_of(reference: dict[str, Any]) -> dict[str, Any]:
    """`glmer_vb`'s arguments, but for the data and the prior."""
    matrices = {
        group: pd.read_csv(_TESTS / "data" / f"{name}.csv", index_col=0)
        for group, name in reference.get("covariances", {}).items()
    }
    names = "formula", "family", "ziformula", "dispformula"
    return {"covariances": matrices, **{name: reference[name] for name in names if name in reference}}


def nuts_errors(table: pd.DataFrame, nuts: pd.DataFrame) -> tuple[float, float, float]:
    """The worst error of a mean in SDs, of an SD as a share, and of a 95% limit as a share of its reach.

    That reach is from the median. A parameter with a long upper tail is judged by its limits alone.
    """
    gaps = (table.loc[nuts.index] - nuts[table.columns]).abs()
    reach = nuts[["lower", "upper"]].sub(nuts.get("median", nuts["mean"]), axis=0).abs()
    moments = gaps[["mean", "sd"]].div(nuts["sd"], axis=0)[reach["upper"] < 2.2 * reach["lower"]].max()
    return moments["mean"], moments["sd"], float(np.max((gaps[reach.columns] / reach).to_numpy()))


def _data(name: str) -> pd.DataFrame:
    return datasets.load(name) if name in datasets.names() else pd.read_csv(_TESTS / "data" / f"{name}.csv")


def main() -> int:
    lines, absent, misses = [], [], []
    for reference in references():
        source = _fetch.SOURCES.get(reference["data"])
        if source is not None and not (_fetch.data_folder() / source.file).is_file():
            absent.append(f"Left out {reference['name']}: run `glmmvb datasets --download` first.")
            continue
        model, nuts = (
            {**model_of(reference), "data": _data(reference["data"])},
            pd.DataFrame(reference["parameters"]).T,
        )
        covariance = "half-t" if "median" in nuts else "kass-natarajan"
        fit, chains = (
            glmer_vb(**model, prior=Prior(covariance=covariance), method=m) for m in ("auto", "mcmc")
        )
        errors = [
            nuts_errors(table, nuts)
            for table in (fit.posterior(), chains.posterior(), fit.posterior(variational=True))
        ]
        cells = [", ".join(f"{error:.2f}" for error in each) for each in errors]
        lines.append([reference["name"], covariance, "weights" if fit.r_hat is None else "chains", *cells])
        if not (np.array(errors[:2]) <= AGREEMENT).all():
            misses.append(f"{reference['name']} does not agree with NUTS.")
    print(markdown(["model", "prior", "route", "default", '"mcmc"', "plain"], lines))
    print(*absent, *misses, sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
