"""Calibration of the intervals and the conflict p-values against known truths: `make calibrate`.

In the runs "intervals" and "conflicts", parameters are drawn from the prior, data from the model, and the fit
uses that same prior. If the posterior is right, each true value has a uniform rank among its draws, and 95%
intervals cover 95% of the time. In the runs "default" and "lme4", the truth is fixed at that of an everyday
study, and the default prior's intervals stand beside lme4's on the same data sets.

A run has a label such as "default: growth" and a file of its own, from which it is read when `--only` leaves
it out. The exit status is 1 if a single-factor setting or a design misses its target.
"""

from __future__ import annotations

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd

from benchmarks import calibration_comparison as comparison
from benchmarks import calibration_hospitals as hospitals
from benchmarks import calibration_lme4, peers
from benchmarks import calibration_report as report
from benchmarks.calibration_designs import DESIGNS, Design
from benchmarks.calibration_settings import CONFLICT_SETTINGS, EFFECT, INTERVAL_SETTINGS, Setting
from benchmarks.hard import route
from glmmvb import Control, DataError, GlmmvbWarning, glmer_vb

Study = TypeVar("Study", Setting, Design, hospitals.Hospitals)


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
        "route": route(fit),
    }
    return pd.DataFrame(columns, refined.index).reset_index(names="parameter")


def conflicts(setting: Setting, number: int) -> pd.DataFrame:
    """Two-sided p-values by method: every unit's when none diverges, and then a planted unit's."""
    tables = []
    for planted in (None, report.PLANTED_SDS * (-1) ** number):
        fit = setting.fit(setting.draw(number, planted).data, number)
        each = {method: fit.conflict(method=method, group=setting.tested) for method in report.METHODS}
        table = pd.DataFrame({method: found["p"] for method, found in each.items()})
        tables.append(table[: 1 if planted else None].assign(planted=planted is not None))
    return pd.concat(tables, ignore_index=True)


def default(design: Design, number: int) -> pd.DataFrame:
    """A row for each parameter that has a true value, with its limits under the default prior."""
    control = Control(threads=1, seed=number)
    fit = glmer_vb(design.formula, design.draw(number), design.family, control=control)
    limits = fit.posterior().loc[[*design.fixed, *design.sds], ["lower", "upper"]]
    return limits.assign(route=route(fit)).reset_index(names="parameter")


def run(measure: Callable[[Study, int], pd.DataFrame], study: Study, numbers: range) -> pd.DataFrame:
    """All the replicates' rows. One whose data is refused, such as a constant response, has a bare row."""
    tables = []
    for number in numbers:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GlmmvbWarning)
            try:
                table = measure(study, number).assign(refused=False)
            except DataError:
                table = pd.DataFrame({"refused": [True]})
        tables.append(table.assign(replicate=number, warned=bool(caught)))
    return pd.concat(tables, ignore_index=True)


def _chosen(kind: str, study: Setting | Design | hospitals.Hospitals, options: argparse.Namespace) -> bool:
    return bool(re.search(options.only, f"{kind}: {study.name}"))


def _results(
    kind: str,
    rows: Callable[[Study, range], pd.DataFrame] | None,
    studies: Sequence[Study],
    options: argparse.Namespace,
) -> dict[Study, pd.DataFrame]:
    """Run the chosen studies if `rows` is given, and read the others from an earlier run if there was one."""
    results = {}
    for study in studies:
        label = f"{kind}: {study.name}"
        path = options.folder / (re.sub(r"\W+", "_", label) + ".csv")
        if rows and _chosen(kind, study, options):
            start = time.perf_counter()
            replicates = max(1, round(study.share * options.replicates))
            rows(study, range(replicates)).to_csv(path, index=False)
            print(f"{label}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
        if path.exists():
            results[study] = pd.read_csv(path)
    return results


def _lme4(options: argparse.Namespace) -> Callable[[Design, range], pd.DataFrame] | None:
    """What gives lme4's rows, if any are wanted and R can be had."""
    if not any(_chosen("lme4", design, options) for design in DESIGNS):
        return None
    try:
        return partial(calibration_lme4.limits, options.rscript or peers.rscript("lmerTest"))
    except peers.UnavailableError as error:
        print(f"lme4 was left out: {error}.", file=sys.stderr)
        return None


def _comparisons(options: argparse.Namespace) -> list[comparison.Comparison]:
    ours = _results("default", partial(run, default), DESIGNS, options)
    lme4 = _results("lme4", _lme4(options), DESIGNS, options)
    designs = [design for design in DESIGNS if design in ours or design in lme4]
    return [comparison.Comparison.of(design, ours.get(design), lme4.get(design)) for design in designs]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--replicates", type=int, default=1000, help="each run takes its share of these (%(default)s)")
    add("--only", default="", metavar="PATTERN", help="do only the runs whose labels match")
    add("--folder", type=Path, default=Path("build/calibration"), help="for rows and plots")
    add("--rscript", type=peers.executable, help="an Rscript with lmerTest; by default found or installed")
    options = parser.parse_args(argv)
    options.folder.mkdir(parents=True, exist_ok=True)
    covered = _results("intervals", partial(run, intervals), INTERVAL_SETTINGS, options)
    tested = _results("conflicts", partial(run, conflicts), CONFLICT_SETTINGS, options)
    profiled = _results("hospitals", partial(run, hospitals.measure), hospitals.HOSPITALS, options)
    compared = _comparisons(options)
    if covered:
        print(report.coverage_table(covered), report.replicate_table(covered), sep="\n\n", end="\n\n")
        report.plot_ranks(covered).savefig(options.folder / "calibration-ranks.png")
    if tested:
        print(report.conflict_table(tested), end="\n\n")
        report.plot_conflicts(tested).savefig(options.folder / "calibration-conflicts.png")
    if profiled:
        print(hospitals.table(profiled), end="\n\n")
    if compared:
        for table in (comparison.fixed_table, comparison.sd_table, comparison.replicate_table):
            print(table(compared), end="\n\n")
    misses = report.misses(covered) + report.conflict_misses(tested) + hospitals.misses(profiled)
    misses += comparison.misses(compared)
    print(*comparison.unmeasured(compared), *misses or ["No measured figure misses its target."], sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
