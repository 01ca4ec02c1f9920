"""Hard models as data. The sweep deals its numbers anew whenever it gains a family, and these stay.

    python -m tests.hard.frozen NUMBER NAME

adds the sweep's present model NUMBER under NAME.
"""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from benchmarks.hard_cases import Case, make_case
from glmmvb import Control, Prior

HERE = Path(__file__).resolve().parent
NAMES = sorted(path.stem for path in HERE.glob("*.json"))


def _changed(options):
    defaults = asdict(type(options)())
    return {name: value for name, value in asdict(options).items() if value != defaults[name]}


def freeze(case, name):
    arguments = dict(case.arguments)
    data = arguments.pop("data")
    data.to_csv(HERE / f"{name}.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
    # The covariance prior is always named, so that another default leaves the case as it is.
    arguments["prior"] = {"covariance": arguments["prior"].covariance, **_changed(arguments["prior"])}
    arguments["control"] = _changed(arguments["control"])
    stored = {"number": case.number, "arguments": arguments, "hardships": case.hardships, "truth": case.truth}
    (HERE / f"{name}.json").write_text(json.dumps(stored) + "\n", encoding="utf-8")


def hard_case(name):
    stored = json.loads((HERE / f"{name}.json").read_text(encoding="utf-8"))
    given = stored["arguments"]
    given["data"] = pd.read_csv(HERE / f"{name}.csv.gz", dtype=str).map(json.loads)  # exact to the last bit
    given["prior"], given["control"] = Prior(**given["prior"]), Control(**given["control"])
    return Case(stored["number"], given, tuple(stored["hardships"]), stored["truth"])


if __name__ == "__main__":
    freeze(make_case(int(sys.argv[1])), sys.argv[2])
