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
# Since version 2. By name: the data set, the formula, whether the data is saved too, and the other arguments.
LATER = {
    "ordinal": ("wine", "rating ~ temp + contact + (1 | judge)", True, {"family": "ordinal"}),
    "zeros": (
        "owls",
        "SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest)",
        False,
        {"family": "nbinom2", "ziformula": "~ FoodTreatment", "dispformula": "~ scale(ArrivalTime)"},
    ),
    "series": ("ovary", "follicles ~ Time + ar1(0 + factor(day) | Mare)", False, {"family": "gaussian"}),
    "visits": (
        "sim_trial",
        "y ~ arm*visit + cs(0 + visit | id)",
        True,
        {"family": "gaussian", "dispformula": "~ 0"},
    ),
    "relatives": (
        "sim_animals",
        "y ~ x + (1 | animal)",
        False,
        {
            "family": "poisson",
            "covariances": {
                "animal": pd.read_csv(HERE.parent / "data" / "sim_animals_matrix.csv", index_col=0)
            },
        },
    ),
}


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
    models = {
        name: (
            name,
            formula,
            with_data,
            {"family": family, "method": "mcmc" if name in BY_CHAINS else "auto"},
        )
        for name, (formula, family, with_data) in MODELS.items()
    }
    for name, (source, formula, with_data, arguments) in (models | LATER).items():
        if (HERE / f"v{VERSION}_{name}.zip").exists():
            continue
        bundled = source in glmmvb.datasets.names()
        data = (
            glmmvb.datasets.load(source) if bundled else pd.read_csv(HERE.parent / "data" / f"{source}.csv")
        )
        fit = glmmvb.glmer_vb(formula, data, **arguments)
        rows = data.iloc[:: len(data) // 4].reset_index(drop=True)
        fit.save(HERE / f"v{VERSION}_{name}.zip", data=with_data)
        expected = {"rows": rows.to_dict("list"), "data": with_data, "figures": figures(fit, rows, with_data)}
        (HERE / f"v{VERSION}_{name}.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
