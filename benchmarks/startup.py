"""What a new process costs, with and without the kernels' cache, beside one that only imports pandas."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.measure import ONE_THREAD, children_cpu
from benchmarks.report import number, section, verdict
from benchmarks.targets import at_most
from benchmarks.workloads import ROOT

_SIX_MODELS = """
import pandas as pd
from glmmvb import datasets, glmer_vb

def read(name):
    return pd.read_csv(f"tests/data/{name}.csv")

for model in [
    ("y ~ Base*Trt + Age + Visit + (1 + Visit | id)", datasets.load("epilepsy"), "poisson"),
    ("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", read("cbpp"), "binomial"),
    ("Reaction ~ Days + (Days | Subject)", read("sleepstudy"), "gaussian"),
    (
        "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)",
        read("owls"),
        "negative_binomial",
    ),
    ("score ~ Machine + (1 | Worker/Machine)", read("machines"), "gaussian"),
    ("y ~ x + (1 | user) + (1 | item)", read("sim_crossed_binary"), "binomial"),
]:
    print(glmer_vb(*model).summary())
"""
_PANDAS, _EXAMPLE = ["-c", "import pandas"], ["-m", "glmmvb", "example", "epilepsy"]
_CASES = (
    ("`glmmvb example epilepsy`, with no cache", _EXAMPLE, False, 10),
    ("the same, with a cache", _EXAMPLE, True, 2.2),
    ("six models with their summaries, with no cache", ["-c", _SIX_MODELS], False, 22),
)


def _seconds(arguments: list[str], cache: str) -> float:
    # An installed package has its bytecode, so this one may write its own.
    settings = os.environ | ONE_THREAD | {"GLMMVB_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    before = children_cpu()
    subprocess.run([sys.executable, *arguments], cwd=ROOT, env=settings, capture_output=True, check=True)
    return children_cpu() - before


def markdown(repeats: int) -> str:
    rows = []
    for what, arguments, cached, bound in _CASES:
        pairs = []
        with tempfile.TemporaryDirectory(prefix="glmmvb-bench-") as folder:
            for run in range(repeats + 1):
                cache = os.path.join(folder, str(0 if cached else run))
                pairs.append((_seconds(arguments, cache), _seconds(_PANDAS, cache)))
        ours, pandas = (statistics.median(times) for times in zip(*pairs[1:]))
        rows.append([what, number(ours), number(pandas), *verdict(ours / pandas, at_most(bound))])
    note = f"Median CPU seconds of {repeats} whole processes, each followed by one that imports pandas."
    return section("Starting", note, ["process", "seconds", "pandas", "ratio", "target", "verdict"], rows)
