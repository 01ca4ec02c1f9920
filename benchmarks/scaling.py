"""How a default fit's time grows as one size of the model doubles: `make bench-scaling`."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import machine, number
from benchmarks.responses import draw_response
from benchmarks.tables import markdown
from benchmarks.workloads import ROOT
from glmmvb import Control, GlmmvbWarning, _extras, glmer_vb

_FAMILIES = ("gaussian", "binomial")


@dataclass(frozen=True)
class Axis:
    """One size that doubles, while the others stay at `held`."""

    label: str
    sizes: tuple[int, ...]
    held: dict[str, int]
    power: int
    """Of the size, in the cost of the algebra."""


def _doublings(first: int, count: int) -> tuple[int, ...]:
    return tuple(first << step for step in range(count))


AXES = {
    "coefficients": Axis("coefficients", _doublings(2, 9), {"units": 400, "rows": 50}, 2),
    "effects": Axis("correlated effects a unit", _doublings(1, 5), {"units": 1000, "rows": 50}, 4),
    "units": Axis("units", _doublings(12, 15), {"rows": 10}, 1),
    "rows": Axis("rows a unit", _doublings(4, 14), {"units": 50}, 1),
    "crossed": Axis("units of each of two crossed factors", _doublings(12, 11), {"rows": 20}, 1),
}


def model(
    family: str, rows: int, units: int = 0, coefficients: int = 3, effects: int = 1, crossed: int = 0
) -> tuple[str, pd.DataFrame]:
    """With standard normal covariates, intercepts of SD 0.7 and slopes of SD 0.4."""
    rng, units = np.random.default_rng(0), units or crossed
    names = [f"x{k}" for k in range(1, max(coefficients, effects))]
    X, unit = rng.standard_normal((units * rows, len(names))), np.arange(units * rows) // rows
    own = rng.standard_normal((units, effects)) * [0.7, *[0.4] * (effects - 1)]
    eta = X.sum(axis=1) * 0.5 / np.sqrt(len(names)) + own[unit, 0]
    eta += np.sum(own[unit, 1:] * X[:, : effects - 1], axis=1)
    data, bars = (
        pd.DataFrame(X, columns=names).assign(id=unit),
        [" + ".join(["(1", *names[: effects - 1]]) + " | id)"],
    )
    if crossed:
        data["item"], bars = rng.integers(crossed, size=len(data)), [*bars, "(1 | item)"]
        eta += rng.normal(0, 0.5, crossed)[data["item"]]
    response = draw_response(rng, "logit" if family == "binomial" else family, eta, 1, 1.0)
    return "y ~ " + " + ".join(names + bars), data.assign(y=response)


def measure(family: str, **sizes: int) -> tuple[float, str]:
    """The least CPU time of up to five fits, and the route."""
    given, times = model(family, **sizes), [0.0]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", GlmmvbWarning)
        while len(times) < 3 - (sum(times) > 10) or (len(times) <= 5 and sum(times) < 1):
            start = time.process_time()
            fit = glmer_vb(*given, family, control=Control(threads=1))
            times.append(time.process_time() - start)
    return min(times[1:]), fit._state.outcome.algorithm.partition("refined by ")[2] + ", in doubt" * bool(
        doubts
    )


def _draw(axes: Any, axis: Axis, found: dict[str, list[tuple[float, str]]], routes: list[str]) -> None:
    for color, (family, points) in enumerate(found.items()):
        axes.plot(axis.sizes, [seconds for seconds, _ in points], color=f"C{color}", label=family)
        for size, (seconds, route) in zip(axis.sizes, points):
            axes.plot(size, seconds, "os^Dvp*X"[routes.index(route)], color=f"C{color}", markersize=4)
    ends = np.array([axis.sizes[-1] / 4, axis.sizes[-1]])
    top = max(points[-1][0] for points in found.values())
    axes.plot(ends, 2 * top * (ends / ends[-1]) ** axis.power, ":", color="grey")
    axes.set(xscale="log", yscale="log", xlabel=axis.label)


def plot(results: dict[str, dict[str, list[tuple[float, str]]]], path: Path) -> None:
    figure = _extras.require("matplotlib.figure", "plot").Figure((10, 6), layout="tight")
    *panels, key = figure.subplots(2, 3, sharey=True).ravel()
    routes = sorted({route for found in results.values() for points in found.values() for _, route in points})
    for axes, (name, found) in zip(panels, results.items()):
        _draw(axes, AXES[name], found, routes)
    for axes in panels[::3]:
        axes.set_ylabel("CPU seconds")
    for color, family in enumerate(_FAMILIES):
        key.plot([], [], color=f"C{color}", label=family)
    for route, marker in zip(routes, "os^Dvp*X"):
        key.plot([], [], marker, color="black", markersize=4, label=route)
    key.plot([], [], ":", color="grey", label="the algebra's slope")
    key.legend(loc="center", frameon=False)
    key.set_axis_off()
    figure.savefig(path, dpi=100)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--axes", nargs="+", choices=list(AXES), default=list(AXES))
    parser.add_argument("--image", type=Path, default=ROOT / "docs" / "images" / "scaling.png")
    arguments, results = parser.parse_args(argv), {}
    print(f"# Doubling each size\n\n{machine()}\n")
    for name in arguments.axes:
        axis = AXES[name]
        found = {
            family: [measure(family, **axis.held, **{name: size}) for size in axis.sizes]
            for family in _FAMILIES
        }
        rows = [
            [size, *(f"{number(s)}, {route}" for s, route in at)]
            for size, *at in zip(axis.sizes, *found.values())
        ]
        print(markdown([axis.label, *_FAMILIES], rows), "\n", flush=True)
        results[name] = found
    plot(results, arguments.image)


if __name__ == "__main__":
    main()
