"""How often 95% prediction intervals cover new Gaussian responses: `python -m benchmarks.coverage`.

Each data set has 10 to 40 groups of 3 to 8 rows, and its own SDs. Every other one has random slopes.
One new response is drawn in each fitted group, and in as many new groups.
"""

from __future__ import annotations

import argparse
import sys

import numpy as np
import pandas as pd

from glmmvb import lmer_vb

TARGET = (0.93, 0.97)


def covered(seed: int) -> pd.DataFrame:
    """For each new response of one data set: whether its group was `known`, and whether it was `covered`."""
    rng = np.random.default_rng(seed)
    groups, slopes = rng.integers(10, 41), seed % 2
    fitted = np.repeat(np.arange(groups), rng.integers(3, 9, groups))
    unit = np.concatenate([fitted, np.arange(2 * groups)])
    effects = rng.standard_normal((2 * groups, 2)) * rng.uniform([0.3, 0.2], [2.0, 1.0]) * [1, slopes]
    x = rng.standard_normal(len(unit))
    y = 1 + effects[unit, 0] + (0.5 + effects[unit, 1]) * x + rng.standard_normal(len(unit))
    frame = pd.DataFrame({"y": y, "x": x, "g": unit})
    old, new = frame[: len(fitted)], frame[len(fitted) :]
    fit = lmer_vb("y ~ x + (1 + x | g)" if slopes else "y ~ x + (1 | g)", old)
    limits = fit.predict(new, type="response", interval="prediction", allow_new_levels=True)
    return pd.DataFrame(
        {"known": new["g"] < groups, "covered": new["y"].between(limits["lower"], limits["upper"])}
    )


def coverage(data_sets: int) -> pd.DataFrame:
    """The pooled share `mean` and the `size` behind it, for known and for new groups."""
    pooled = pd.concat(map(covered, range(data_sets)))
    table = pooled.groupby("known")["covered"].agg(["mean", "size"])
    return table.rename(index={True: "known", False: "new"})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    table = coverage(parser.parse_args().data_sets)
    for groups, share, size in table.itertuples(name=None):
        print(f"{groups} groups: {share:.1%} of {size:,} responses covered")
    return int(not table["mean"].between(*TARGET).all())


if __name__ == "__main__":
    sys.exit(main())
