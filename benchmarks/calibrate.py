"""Simulation-based calibration of the intervals and the conflict p-values: `make calibrate`.

Parameters are drawn from the prior, data from the model, and the fit uses that same prior. If the posterior
is right, each true value has a uniform rank among its draws, and 95% intervals cover 95% of the time.
The exit status is 1 if a single-factor setting misses its target.
"""

from __future__ import annotations

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from benchmarks import calibration_report as report
from benchmarks.calibration_settings import CONFLICT_SETTINGS, EFFECT, INTERVAL_SETTINGS, Setting
from glmmvb import DataError, GlmmvbWarning

Measure = Callable[[Setting, int], pd.DataFrame]


def intervals(setting: Setting, number: int) -> pd.DataFrame:
    """A row for each parameter: its true value's `rank`, and whether each kind of interval covers it."""
    replicate = setting.draw(number)
    fit, truth = setting.fit(replicate.data, number), replicate.truth
    refined, plain = fit.posterior(), fit.posterior(variational=True)
    refined.loc[EFFECT] = fit.ranef_table().iloc[0][refined.columns].astype(float)
    draws = fit.draws(report.DRAWS, seed=number)
    columns = {
        "rank": (draws < truth[draws.columns]).sum(),
        "covered": truth[refined.index].between(refined["lower"], refined["upper"]).astype(float),
        "plain": truth[plain.index].between(plain["lower"], plain["upper"]).astype(float),
        "route": re.search(r"refined by ([^)]*)|$", repr(fit))[1] or "none",  # type: ignore[index]
    }
    return pd.DataFrame(columns, refined.index).reset_index(names="parameter")


def conflicts(setting: Setting, number: int) -> pd.DataFrame:
    """Two-sided p-values by method: every cluster's when none diverges, and then a planted cluster's."""
    tables = []
    for planted in (None, report.PLANTED_SDS * (-1) ** number):
        fit = setting.fit(setting.draw(number, planted).data, number)
        table = pd.DataFrame({method: fit.conflict(method=method)["p"] for method in report.METHODS})
        tables.append(table[: 1 if planted else None].assign(planted=planted is not None))
    return pd.concat(tables, ignore_index=True)


def run(measure: Measure, setting: Setting, numbers: range) -> pd.DataFrame:
    """All the replicates' rows. One whose data is refused, such as a constant response, has a bare row."""
    tables = []
    for number in numbers:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GlmmvbWarning)
            try:
                table = measure(setting, number).assign(refused=False)
            except DataError:
                table = pd.DataFrame({"refused": [True]})
        tables.append(table.assign(replicate=number, warned=bool(caught)))
    return pd.concat(tables, ignore_index=True)


def _results(
    measure: Measure, settings: Sequence[Setting], options: argparse.Namespace
) -> dict[Setting, pd.DataFrame]:
    """Run the chosen settings, and read the others from an earlier run where there was one."""
    results = {}
    for setting in settings:
        label = f"{measure.__name__}: {setting.name}"
        path = options.folder / (re.sub(r"\W+", "_", label) + ".csv")
        if re.search(options.only, label):
            start = time.process_time()
            replicates = max(1, round(setting.share * options.replicates))
            run(measure, setting, range(replicates)).to_csv(path, index=False)
            print(f"{label}: {time.process_time() - start:.0f} s", file=sys.stderr)
        if path.exists():
            results[setting] = pd.read_csv(path)
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--only", default="", metavar="PATTERN", help="run only the settings that match")
    parser.add_argument("--folder", type=Path, default=Path("build/calibration"), help="for rows and plots")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    covered = _results(intervals, INTERVAL_SETTINGS, options)
    tested = _results(conflicts, CONFLICT_SETTINGS, options)
    if covered:
        print(report.coverage_table(covered), report.replicate_table(covered), sep="\n\n", end="\n\n")
        report.plot_ranks(covered).savefig(options.folder / "calibration-ranks.png")
    if tested:
        print(report.conflict_table(tested), end="\n\n")
        report.plot_conflicts(tested).savefig(options.folder / "calibration-conflicts.png")
    misses = report.misses(covered)
    print(*misses or ["Every single-factor setting meets its target."], sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
