"""Writes trial.csv as SPSS, with GNU PSPP, and as SAS transport, with the xport package."""

import subprocess

import pandas as pd
import xport
import xport.v56

SYNTAX = """
DATA LIST LIST (",") /id y (F8.0) x (F8.3) arm age (F8.0) region (A2) seen (SDATE10).
BEGIN DATA
{}END DATA.
VALUE LABELS arm 1 'placebo' 2 'low' 3 'high' 9 'lost' /age 99 'refused' /y 0 'None'.
MISSING VALUES arm (9) age (LO THRU -1, 99) region ('ZZ').
SAVE OUTFILE='trial.sav'.
"""

trial = pd.read_csv(
    "trial.csv", keep_default_na=False, na_values=dict.fromkeys(("y", "x", "arm", "age"), "NA")
)
trial.loc[27, "region"] = ""
coded = trial.fillna({"arm": 9, "age": pd.Series({17: 99, 22: -1})}).replace({"region": {"": "ZZ"}})
rows = coded.to_csv(header=False, index=False, na_rep=".")
subprocess.run(["pspp", "-b"], input=SYNTAX.format(rows), text=True, check=True)

table = xport.Dataset(
    trial.assign(seen=(pd.to_datetime(trial.seen) - pd.Timestamp(1960, 1, 1)).dt.days), name="TRIAL"
)
table["seen"].format = "DATE9."
with open("trial.xpt", "wb") as file:
    xport.v56.dump(xport.Library({"TRIAL": table}), file)
