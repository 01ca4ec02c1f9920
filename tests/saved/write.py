"""Write the current format's missing files, and the figures that every later release must read from them.

    python tests/saved/write.py

Once a format version is released its files here never change: a new version adds its own.
"""

import json
from pathlib import Path

import pandas as pd

import glmmvb
from glmmvb.results.storage.files import VERSION

HERE = Path(__file__).resolve().parent

# By data set: the formula, the family, and whether the data is saved too.
MODELS = {
    "epilepsy": ("y ~ Base*Trt + scale(Age) + Visit + (1 + Visit | id)", "poisson", False),
    "cbpp": ("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial", True),
    "penicillin": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian", True),
    "owls": (
        "SiblingNegotiation ~ FoodTreatment + poly(ArrivalTime, 2) + offset(log(BroodSize)) + (1 | Nest)",
        "negative_binomial",
        False,
    ),
    "sleepstudy": ("Reaction ~ cr(Days, 3)", "gaussian", True),
}
BY_CHAINS = ("cbpp", "penicillin")


def figures(fit, rows, with_data):
    """Tables that depend on the file alone, and on no random numbers."""
    tables = {
        "posterior": fit.posterior(),
        "variational": fit.posterior(variational=True),
        "predictions": fit.predict(rows).to_frame(),
        "record": pd.DataFrame([[fit.nobs, fit.lower_bound, fit.converged]]),
    }
    if fit.r_hat is not None:
        tables["chains"] = pd.DataFrame([[fit.r_hat, fit.effective_draws]])
    if fit.ngroups:
        tables["effects"] = fit.ranef_table().iloc[::9]
        tables["conflict"] = fit.conflict(group=next(iter(fit.ngroups))).iloc[:12]
    if with_data:
        tables["own rows"] = fit.predict().iloc[::9].to_frame()
    return {name: table.reset_index().to_numpy(object).tolist() for name, table in tables.items()}


def main():
    for name, (formula, family, with_data) in MODELS.items():
        if (HERE / f"v{VERSION}_{name}.zip").exists():
            continue
        bundled = name in glmmvb.datasets.names()
        data = glmmvb.datasets.load(name) if bundled else pd.read_csv(HERE.parent / "data" / f"{name}.csv")
        fit = glmmvb.glmer_vb(formula, data, family, method="mcmc" if name in BY_CHAINS else "auto")
        rows = data.iloc[:: len(data) // 4].reset_index(drop=True)
        fit.save(HERE / f"v{VERSION}_{name}.zip", data=with_data)
        expected = {"rows": rows.to_dict("list"), "data": with_data, "figures": figures(fit, rows, with_data)}
        (HERE / f"v{VERSION}_{name}.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
