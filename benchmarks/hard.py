"""Fit 2,600 hard random models: `python -m benchmarks.hard`, or `--only N` to replay one.

Each must end in a finite fit, with or without a warning of ours, or in an error of ours. A crash, a hang,
another library's warning or a figure that is not finite is a fault, and makes the exit status 1.
"""

from __future__ import annotations

import argparse
import faulthandler
import json
import multiprocessing
import re
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.hard_cases import CASES, CLASSICAL_CASES, HARDSHIPS, Case, make_case
from benchmarks.tables import markdown
from glmmvb import Fit, GlmmvbError, GlmmvbWarning, glmer_vb
from glmmvb.kernels.compiling import loader

HANG_SECONDS = 150
"""Of CPU time, compiling included. A process that only waits gets ten times as long."""
SLOW_SECONDS = 10
ASTRAY_SDS = 6
ENDINGS = ("fit", "warning", "error", "fault")


@dataclass
class Result:
    number: int
    hardships: tuple[str, ...]
    ending: str = "fit"
    messages: list[str] = field(default_factory=list)
    seconds: float = 0.0
    """Of CPU time, for the fit and its summary."""
    route: str = ""
    """What refined the fit, "none" if that failed, and empty if it was not asked for."""
    astray: dict[str, float] = field(default_factory=dict)
    """The parameters whose generating value is over `ASTRAY_SDS` posterior SDs from their mean."""

    @property
    def doubts_accuracy(self) -> bool:
        return self.route == "none" or any("accuracy is in doubt" in message for message in self.messages)


def _not_finite(fit: Fit) -> list[str]:
    """Which of the fit's reports hold a NaN or an infinity."""
    figures = {
        "posterior()": fit.posterior(),
        "ranef_table()": fit.ranef_table()[["mean", "sd", "lower", "upper"]],
        "fitted()": fit.fitted(),
        "lower_bound": fit.lower_bound,
        "log_evidence": fit.log_evidence or 0.0,
    }
    names = [name for name, values in figures.items() if not np.isfinite(np.asarray(values)).all()]
    return names + ["summary()"] * bool(re.search(r"\b(nan|inf)\b", str(fit.summary()), re.IGNORECASE))


def _astray(fit: Fit, truth: dict[str, float]) -> dict[str, float]:
    table = fit.posterior()
    # The priors keep an SD above 0, and a dispersion off its limit, which the data cannot tell from near it.
    limit = any(abs(np.log(truth.get(name, 1))) > 7 for name in ("theta", "alpha", "phi"))
    limit |= abs(truth.get("disp_(Intercept)", 0)) > 7
    unknown = ("theta", "alpha", "phi", "disp_") if limit else ()
    reachable = {name: value for name, value in truth.items() if value and not name.startswith(unknown)}
    distance = ((table["mean"] - pd.Series(reachable, dtype=float)) / table["sd"]).dropna()
    return distance[distance.abs() > ASTRAY_SDS].round(1).to_dict()


def route(fit: Fit) -> str:
    found = re.search(r"refined by ([^)]*)", repr(fit))
    return found[1] if found else "none"


def _route(fit: Fit, case: Case) -> str:
    asked = case.arguments["method"] == "auto" or case.arguments["control"].refine
    return route(fit) if asked or route(fit) != "none" else ""


def attempt(case: Case, fitting: Callable[..., Fit] = glmer_vb) -> Result:
    """Fit the case and read the fit as a user would."""
    result, faults, start = Result(case.number, case.hardships), [], time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = None
        try:
            fit = fitting(**case.arguments)
            faults += [f"{name} is not finite" for name in _not_finite(fit)]
            result.route, result.astray = _route(fit, case), _astray(fit, case.truth)
        except Exception as error:
            if isinstance(error, GlmmvbError) and fit is None:
                result.ending, result.messages = "error", [str(error)]
            else:
                faults.append("".join(traceback.format_exception(error, limit=-4)))
    result.seconds = time.process_time() - start
    for given in caught:
        if not issubclass(given.category, GlmmvbWarning):
            faults.append(f"{given.category.__name__} at {given.filename}:{given.lineno}: {given.message}")
        elif result.ending != "error":
            result.ending = "warning"
            result.messages.append(str(given.message))
    if faults:
        result.ending, result.messages = "fault", [*dict.fromkeys(faults), *result.messages]
    return result


def _attempt_or_die(number: int) -> Result:
    # No Python handler interrupts a compiled kernel, so a hang has to end the process.
    faulthandler.dump_traceback_later(10 * HANG_SECONDS, exit=True)
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
    try:
        compiled, result = loader.compiled, attempt(make_case(number))
        # A second attempt is timed without the compiler.
        return attempt(make_case(number)) if loader.compiled > compiled else result
    finally:
        faulthandler.cancel_dump_traceback_later()


def sweep(numbers: Iterable[int]) -> Iterator[Result]:
    """Each case's result, from a worker process that is replaced if it hangs or dies."""
    waiting = list(numbers)[::-1]
    while waiting:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
            try:
                while waiting:
                    number = waiting.pop()
                    yield worker.submit(_attempt_or_die, number).result()
            except BrokenProcessPool:
                yield Result(number, make_case(number).hardships, "fault", ["the process hung or died"])


def _kind(message: str) -> str:
    """A message's opening, without the names and figures of one case."""
    message = re.sub(r"^The response .* is constant", "The response is constant", message)
    message = re.sub(r"^\(.*\) has [\d,]+ effects for [\d,]+", "A term has N effects for N", message)
    message = re.sub(r"(an SD|the units|a unit) of [ghc]\b", r"\1 of a factor", message)
    opening = re.match(
        r"(The posterior's accuracy is in doubt: )?.*?(?= by |[:,.]\s|\.?$)", message, re.DOTALL
    )
    return re.sub(r"-?\d+(\.\d+)?", "N", opening[0] if opening else message)


def report(results: list[Result]) -> str:
    """Markdown tables of the endings by hardship, and of the messages."""
    groups = {"all models": results, "no hardship": [each for each in results if not each.hardships]}
    groups["beyond lme4's families"] = [each for each in results if each.number >= CLASSICAL_CASES]
    groups |= {name: [each for each in results if name in each.hardships] for name in HARDSHIPS}
    endings = [
        [name, len(group), *(sum(each.ending == ending for each in group) for ending in ENDINGS)]
        for name, group in groups.items()
    ]
    kinds = pd.Series(
        [(each.ending, kind) for each in results for kind in set(map(_kind, each.messages))], dtype=object
    ).value_counts()
    seconds = np.array([each.seconds for each in results])
    refined = [each for each in results if each.route]
    doubtful = [each.number for each in refined if each.doubts_accuracy]
    silent = [each for each in results if each.astray and each.ending == "fit"]
    parts = [
        markdown(["data", "models", *ENDINGS], endings),
        markdown(["ending", "message", "models"], [[*key, count] for key, count in kinds.items()]),
        f"CPU s: median {np.median(seconds):.2f}, longest {seconds.max():.1f}, in all {seconds.sum():.0f}.",
        f"Over {SLOW_SECONDS} s: {[each.number for each in results if each.seconds > SLOW_SECONDS]}",
        f"Refined by: {dict(Counter(each.route for each in refined))}",
        f"In doubt about their accuracy: {len(doubtful)} of those {len(refined)}, {doubtful}",
        f"Over {ASTRAY_SDS} posterior SDs from a generating value, with no warning: "
        f"{[each.number for each in silent if each.route]} refined, "
        f"and {sum(not each.route for each in silent)} unrefined.",
    ]
    return "\n\n".join(parts)


def _replay(number: int) -> Result:
    case = make_case(number)
    print(case, f"generating values: {case.truth}", sep="\n")
    result = attempt(case)
    print(f"{result.ending} after {result.seconds:.2f} s", *result.messages, sep="\n")
    if result.ending != "error":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            print(glmer_vb(**case.arguments).summary())
    return result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=CASES)
    parser.add_argument("--only", type=int, metavar="N", help="replay this model, and print its summary")
    parser.add_argument("--log", type=Path, default=Path("build/hard.jsonl"), help="a line for each model")
    options = parser.parse_args()
    if options.only is not None:
        return int(_replay(options.only).ending == "fault")
    results = []
    options.log.parent.mkdir(parents=True, exist_ok=True)
    with options.log.open("w", encoding="utf-8") as log:
        for result in sweep(range(options.models)):
            results.append(result)
            print(json.dumps(asdict(result)), file=log, flush=True)
            if result.ending == "fault":
                print(make_case(result.number), *result.messages, sep="\n", flush=True)
    print(report(results))
    return int(any(result.ending == "fault" for result in results))


if __name__ == "__main__":
    sys.exit(main())
