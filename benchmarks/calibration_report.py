"""Tables, plots and verdicts from calibration's replicates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.calibration_further import DISPERSION_MEAN, THRESHOLDS
from benchmarks.calibration_settings import EFFECT, Setting
from benchmarks.tables import markdown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = Mapping[Setting, pd.DataFrame]

DRAWS, BINS = 999, 10
METHODS = ("message", "cv")
PLANTED_SDS = 4.0
EACH_TARGET, MEAN_TARGET, SIZE_TARGET = (0.92, 0.975), (0.94, 0.96), (0.035, 0.065)
_COLUMNS = {
    "(Intercept)": "intercept",
    "x": "x",
    "treated": "treated",
    "sd_(Intercept)|g": "SD",
    "sd_x|g": "2nd SD",
    "sd_(Intercept)|c": "2nd SD",
    "cor_x.(Intercept)|g": "cor",
    **dict.fromkeys([*DISPERSION_MEAN, "disp_(Intercept)"], "dispersion"),
    "disp_x": "disp x",
    "nu": "nu",
    "zi_(Intercept)": "zi",
    "zi_x": "zi x",
    **{name: name for name in THRESHOLDS},
    EFFECT: "effect",
}
_BLUE, _RED = "#0072B2", "#D55E00"


def percent(share: float) -> str:
    return "" if np.isnan(share) else f"{100 * share:.1f}"


def coverage(rows: pd.DataFrame, column: str = "covered") -> pd.Series:
    """The share covered, by the parameter's short name."""
    return rows.groupby(rows["parameter"].map(_COLUMNS))[column].mean().dropna()


def _names(results: Results) -> list[str]:
    """The short names of the parameters that any of the settings has."""
    found = {name for rows in results.values() for name in rows["parameter"].dropna()}
    return list(dict.fromkeys(short for name, short in _COLUMNS.items() if name in found))


def coverage_table(results: Results) -> str:
    names, lines = _names(results), []
    for setting, rows in results.items():
        refined = coverage(rows)
        shares = [*refined.reindex(names), refined.mean(), coverage(rows, "plain").min()]
        lines.append([setting.name, *map(percent, shares)])
    return markdown(["setting", *names, "mean", "plain, worst"], lines)


def routes(fits: pd.DataFrame) -> str:
    """How many of the fits, one a row, each route refined."""
    return ", ".join(f"{route} {count}" for route, count in fits["route"].value_counts().items())


def replicate_table(results: Results) -> str:
    lines = []
    for setting, rows in results.items():
        each = rows.drop_duplicates("replicate")
        lines.append([setting.name, len(each), each["refused"].sum(), each["warned"].sum(), routes(each)])
    return markdown(["setting", "replicates", "refused", "warned", "refined by"], lines)


def misses(results: Results) -> list[str]:
    """The single-factor settings' coverages that lie outside their targets."""
    found = []
    for setting, rows in results.items():
        shares = coverage(rows)
        for name, share in [*shares.items(), ("mean", shares.mean())]:
            low, high = MEAN_TARGET if name == "mean" else EACH_TARGET
            if not setting.crossed and not low <= share <= high:
                found.append(f"{setting.name}: {name} covers {share:.1%}, outside {low:.1%} to {high:.1%}")
    return found


def _split(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The p-values with no divergent cluster, and the planted clusters'."""
    rows = rows[~rows["refused"]]
    planted = rows["planted"].astype(bool)
    return rows[~planted], rows[planted]


def conflict_table(results: Results) -> str:
    lines = []
    for setting, rows in results.items():
        null, planted = _split(rows)
        for method in METHODS:
            shares = [(part[method] < level).mean() for part in (null, planted) for level in (0.05, 0.01)]
            distance = stats.kstest(null[method], "uniform").statistic
            lines.append([setting.name, method, *map(percent, shares), f"{distance:.3f}"])
    header = ["setting", "method", "size at 5%", "size at 1%", "power at 5%", "power at 1%", "KS distance"]
    return markdown(header, lines)


def conflict_misses(results: Results) -> list[str]:
    """Where "cv" misses its size at 5%, or has no more power than "message"."""
    found, (low, high) = [], SIZE_TARGET
    for setting, rows in results.items():
        size, power = ((part[list(METHODS)] < 0.05).mean() for part in _split(rows))
        if not low <= size["cv"] <= high:
            found.append(
                f"{setting.name}: cv has a size of {size['cv']:.1%}, outside {low:.1%} to {high:.1%}"
            )
        if not power["cv"] > power["message"]:
            found.append(f"{setting.name}: cv has no more power than message")
    return found


def plot_ranks(results: Results) -> Figure:
    """A histogram for each setting and parameter, over the band that holds 99% of uniform ranks' bars."""
    from matplotlib.figure import Figure

    names = [name for name in _names(results) if name != "effect"]
    figure = Figure(
        figsize=(2.8 + 0.9 * len(names), 0.62 * len(results) + 0.4), dpi=100, layout="constrained"
    )
    grid = figure.subplots(len(results), len(names), squeeze=False)
    for line, (setting, rows) in zip(grid, results.items()):
        for axes, name in zip(line, names):
            ranks = rows["rank"][rows["parameter"].map(_COLUMNS) == name]
            axes.set(xticks=[], yticks=[], ylim=(0, 2), xlim=(0, BINS), frame_on=False)
            if len(ranks):
                expected = len(ranks) / BINS
                low, high = np.array(stats.binom.interval(0.99, len(ranks), 1 / BINS)) / expected
                bars = np.histogram(ranks, BINS, (0, DRAWS + 1))[0] / expected
                colours = np.where((bars < low) | (bars > high), _RED, _BLUE)
                axes.axhspan(low, high, color="0.85", linewidth=0, zorder=0)
                axes.bar(np.arange(BINS) + 0.5, bars, 0.8, color=colours)
        line[0].set_ylabel(setting.name, rotation=0, ha="right", va="center", fontsize=9)
    for axes, name in zip(grid[0], names):
        axes.set_title(name, fontsize=10)
    return figure


def plot_conflicts(results: Results) -> Figure:
    """For each setting, the share of p-values under each level."""
    from matplotlib.figure import Figure

    lines, levels = -(-len(results) // 4), np.linspace(0, 1, 401)
    figure = Figure(figsize=(10, 2.8 * lines), dpi=100, layout="constrained")
    grid = [figure.add_subplot(lines, 4, at + 1) for at in range(len(results))]
    for axes, (setting, rows) in zip(grid, results.items()):
        axes.plot([0, 1], [0, 1], color="0.85", linewidth=5, label="uniform")
        for part, style, label in zip(_split(rows), ("-", "--"), ("none divergent", "planted")):
            for method, colour in zip(METHODS, (_RED, _BLUE)):
                shares = (part[method].to_numpy()[:, None] < levels).mean(axis=0)
                axes.plot(levels, shares, style, color=colour, linewidth=1.2, label=f"{method}, {label}")
        axes.set(xlabel="level")
        axes.set_title(
            setting.name.replace(", crossed", ",\ncrossed").replace(" within", "\nwithin"), fontsize=9
        )
        axes.spines[["top", "right"]].set_visible(False)
    grid[0].set_ylabel("share of p-values under the level")
    figure.legend(
        *grid[0].get_legend_handles_labels(), frameon=False, fontsize=9, loc="outside lower center", ncols=5
    )
    return figure
