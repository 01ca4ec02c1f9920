"""The plain and the refined posterior against the NUTS runs in tests/reference: `make accuracy`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.tables import markdown
from glmmvb import datasets, glmer_vb
from glmmvb.datasets import _fetch

_TESTS = Path(__file__).resolve().parents[1] / "tests"


def references() -> list[dict[str, Any]]:
    found = (json.loads(path.read_text("utf-8")) for path in sorted((_TESTS / "reference").glob("*.json")))
    return [reference for reference in found if "parameters" in reference]


def errors(table: pd.DataFrame, reference: dict[str, Any]) -> list[str]:
    """The worst error of a mean, the range of the SDs' ratios, and the worst error of a 95% limit."""
    nuts = pd.DataFrame(reference["parameters"]).T
    table = table.loc[nuts.index]
    gaps, ratios = (table - nuts).abs().div(nuts["sd"], axis=0), table["sd"] / nuts["sd"]
    limits = np.max(gaps[["lower", "upper"]].to_numpy())
    return [f"{gaps['mean'].max():.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}", f"{limits:.2f}"]


def _data(name: str) -> pd.DataFrame:
    return datasets.load(name) if name in datasets.names() else pd.read_csv(_TESTS / "data" / f"{name}.csv")


def main() -> None:
    lines, absent = [], []
    for reference in references():
        source = _fetch.SOURCES.get(reference["data"])
        if source is not None and not (_fetch.data_folder() / source.file).is_file():
            absent.append(f"Left out {reference['name']}: run `glmmvb datasets --download` first.")
            continue
        fit = glmer_vb(reference["formula"], _data(reference["data"]), reference["family"])
        plain, refined = (errors(fit.posterior(variational=flag), reference) for flag in (True, False))
        lines.append([reference["name"], fit.family.replace("_", " "), *refined, *plain])
    figures = ["mean", "SD ratio", "limits"]
    print(markdown(["model", "family", *figures, *(f"plain {name}" for name in figures)], lines))
    print(*absent, sep="\n")


if __name__ == "__main__":
    main()
