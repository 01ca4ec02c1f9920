"""lme4's intervals on a design's data sets."""

from __future__ import annotations

import os
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.calibration_designs import Design
from benchmarks.measure import ONE_THREAD
from benchmarks.peers import last_line


def limits(rscript: str, design: Design, numbers: range) -> pd.DataFrame:
    """A row for each replicate and fixed effect, with its `lower` and `upper` limits, from one R process."""
    script = Path(__file__).with_suffix(".R")
    with tempfile.TemporaryDirectory(prefix="glmmvb-calibrate-") as folder:
        data, result = Path(folder, "data.csv"), Path(folder, "result.csv")
        replicates = [design.draw(number).assign(replicate=number) for number in numbers]
        pd.concat(replicates).to_csv(data, index=False)
        command = [rscript, str(script), design.formula, design.family, str(data), str(result)]
        done = subprocess.run(
            command, env=os.environ | ONE_THREAD, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            raise RuntimeError(f"R failed on {design.name}: {last_line(done.stderr)}")
        return pd.read_csv(result)
