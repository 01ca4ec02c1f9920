"""Tables and verdicts for the default prior's intervals on fixed designs, beside lme4's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.calibration_designs import MANY_UNITS, Design
from benchmarks.calibration_report import percent, routes
from benchmarks.tables import markdown

COVERAGE_TARGET = 0.92
"""The least for a design's fixed effects, pooled."""
WIDTH_TARGET = 1.2
"""The most for each fixed effect's mean width over lme4's, where every factor has `MANY_UNITS`."""
_COLUMNS = ["replicate", "parameter", "lower", "upper", "refused", "warned", "route", "singular"]


def _limits(rows: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The lower and the upper limits, by replicate and parameter. They are NaN where a fit gave none."""
    named = rows[rows["parameter"].isin(names)]
    lower, upper = (
        named.pivot(index="replicate", columns="parameter", values=side)
        .reindex(index=rows["replicate"].unique(), columns=names)
        .astype(float)
        for side in ("lower", "upper")
    )
    return lower, upper


def _figures(rows: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    """By parameter. An interval that a fit failed to give neither covers the truth nor excludes 0."""
    values = pd.Series(truth)
    lower, upper = _limits(rows, list(truth))
    return pd.DataFrame(
        {
            "coverage": (lower.le(values) & upper.ge(values)).mean(),
            "width": (upper - lower).mean(),
            "found": (lower.gt(0) | upper.lt(0)).mean(),
        }
    )


@dataclass(frozen=True)
class Comparison:
    """A design's rows from both sides. A side that has not been run has none."""

    design: Design
    ours: pd.DataFrame
    lme4: pd.DataFrame

    @classmethod
    def of(cls, design: Design, ours: pd.DataFrame | None, lme4: pd.DataFrame | None) -> Comparison:
        """lme4's rows for data sets that glmmvb has not fitted are left out, unless it has fitted none."""
        if ours is not None and lme4 is not None:
            lme4 = lme4[lme4["replicate"].isin(ours["replicate"])]
        sides = [
            (pd.DataFrame() if rows is None else rows).reindex(columns=_COLUMNS) for rows in (ours, lme4)
        ]
        return cls(design, *sides)

    def fixed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Ours and lme4's `coverage`, mean `width`, and share of intervals that exclude 0 (`found`)."""
        return _figures(self.ours, self.design.fixed), _figures(self.lme4, self.design.fixed)

    def width_ratios(self) -> pd.Series:
        """Our mean width over lme4's, on the data sets where both gave an interval."""
        limits = (_limits(rows, list(self.design.fixed)) for rows in (self.ours, self.lme4))
        ours, lme4 = (upper - lower for lower, upper in limits)
        return (ours + 0 * lme4).mean() / (lme4 + 0 * ours).mean()

    def sd_coverage(self) -> pd.Series:
        """Of our intervals. A true SD of 0 is left out, since no interval of positive draws holds it."""
        return _figures(self.ours, {name: sd for name, sd in self.design.sds.items() if sd})["coverage"]


def _number(value: float, style: str) -> str:
    return "" if np.isnan(value) else format(value, style)


def fixed_table(comparisons: list[Comparison]) -> str:
    def pair(cells: list[str]) -> str:
        return " / ".join(cell or "-" for cell in cells)

    lines = []
    for each in comparisons:
        sides, ratios = each.fixed(), each.width_ratios()
        for name, value in each.design.fixed.items():
            covered, found = (
                pair([percent(side.at[name, column]) for side in sides]) for column in ("coverage", "found")
            )
            widths = pair([_number(side.at[name, "width"], "#.3g") for side in sides])
            tests = ["", found] if value else [found, ""]
            lines.append(
                [each.design.name, name, value, covered, widths, _number(ratios[name], ".2f"), *tests]
            )
        pooled = pair([percent(side["coverage"].mean()) for side in sides])
        lines.append([each.design.name, "pooled", "", pooled, "", "", "", ""])
    header = ["design", "effect", "truth", "coverage", "mean width", "ratio", "false positives", "power"]
    note = "95% intervals: glmmvb's under its default prior / lme4's (Satterthwaite, or Wald for glmer)."
    return f"{note}\n\n{markdown(header, lines)}"


def sd_table(comparisons: list[Comparison]) -> str:
    lines = [
        [each.design.name, name, each.design.sds[name], percent(share)]
        for each in comparisons
        for name, share in each.sd_coverage().dropna().items()
    ]
    return markdown(["design", "SD", "truth", "glmmvb's coverage"], lines)


def replicate_table(comparisons: list[Comparison]) -> str:
    lines = []
    for each in comparisons:
        for side, rows in (("glmmvb", each.ours), ("lme4", each.lme4)):
            fits = rows.drop_duplicates("replicate")
            if len(fits):
                singular = fits["singular"].sum() if side == "lme4" else ""
                counts = [len(fits), fits["refused"].sum(), fits["warned"].sum(), singular]
                lines.append([each.design.name, side, *counts, routes(fits)])
    return markdown(
        ["design", "fitted by", "replicates", "refused", "warned", "singular", "refined by"], lines
    )


def misses(comparisons: list[Comparison]) -> list[str]:
    """The figures that miss their targets. One that was not measured misses none."""
    found = []
    for each in comparisons:
        design, share = each.design, each.fixed()[0]["coverage"].mean()
        if share < COVERAGE_TARGET:
            found.append(f"{design.name}: the fixed effects cover {share:.1%}, under {COVERAGE_TARGET:.0%}")
        for name, ratio in each.width_ratios().items():
            if design.units >= MANY_UNITS and ratio > WIDTH_TARGET:
                found.append(
                    f"{design.name}: {name} is {ratio:.2f} times as wide as lme4's, over {WIDTH_TARGET}"
                )
    return found


def unmeasured(comparisons: list[Comparison]) -> list[str]:
    """The targets that cannot be judged, for want of a side's rows."""
    found = []
    for each in comparisons:
        if each.ours.empty:
            found.append(f"{each.design.name}: not judged, as glmmvb has not been run")
        elif each.lme4.empty and each.design.units >= MANY_UNITS:
            found.append(f"{each.design.name}: the widths are not judged, as lme4 has not been run")
    return found
