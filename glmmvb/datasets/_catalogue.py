"""What each teaching data set holds."""

from __future__ import annotations

import difflib
import textwrap
from dataclasses import dataclass

from glmmvb.datasets._fetch import SOURCES
from glmmvb.errors import ArgumentError

BRISTOL_HOSPITALS = [
    "Bristol", "Leicester", "Leeds", "Oxford", "Guys", "Liverpool", "Southampton", "Great Ormond St",
    "Newcastle", "Harefield", "Birmingham", "Brompton",
]  # fmt: skip


@dataclass(frozen=True)
class Entry:
    title: str
    size: str
    columns: dict[str, str]
    caution: str
    source: str
    formula: str
    family: str


ENTRIES = {
    "epilepsy": Entry(
        title="seizure counts in a trial of progabide against placebo",
        size="236 rows: 4 visits by each of 59 patients",
        columns={
            "id": "patient",
            "y": "seizures in the two weeks before the visit",
            "Base": "log(baseline/4)",
            "Trt": "1 for progabide, 0 for placebo",
            "Age": "log of age_years, centred at its mean",
            "Visit": "the visit, coded -0.3, -0.1, 0.1, 0.3",
            "baseline": "seizures in the eight weeks before randomization",
            "age_years": "age in years",
            "period": "the visit, coded 1 to 4",
        },
        caution="Age and Base are on the log scale; age_years and baseline are the raw values. "
        "Visit and period say the same thing, so a model can use only one of them as a number.",
        source="Thall and Vail (1990), as distributed in R's MASS package.",
        formula="y ~ Base*Trt + Age + Visit + (1 + Visit | id)",
        family="poisson",
    ),
    "bristol": Entry(
        title="deaths after open heart surgery on infants, 1991 to 1995",
        size="12 rows: one for each of 12 hospitals",
        columns={
            "hospital": "1 to 12; 1 is Bristol",
            "deaths": "deaths after operations on children under one year old",
            "operations": "the number of such operations",
            "name": "the hospital's name",
        },
        caution="Nothing here measures case mix: a high rate may mean sicker patients and not worse care.",
        source="Marshall and Spiegelhalter (2007), Table 1.",
        formula="cbind(deaths, operations - deaths) ~ 1 + (1 | hospital)",
        family="binomial",
    ),
    "madras": Entry(
        title="thought disorder in the year after a first admission for schizophrenia",
        size="922 rows: up to 12 months for each of 86 patients",
        columns={
            "id": "patient",
            "y": "1 if thought disorder was present that month",
            "t": "months since admission, 0 to 11",
            "Age": "0/1: whether onset came before or after the age of 20",
            "Gender": "0/1: the patient's sex",
        },
        caution="Age is an indicator, not years. Published accounts disagree on which level of Age and of "
        "Gender is coded 1, so do not read a direction into those coefficients.",
        source="Thara et al. (1994); Diggle, Heagerty, Liang and Zeger (2002).",
        formula="y ~ (Age + Gender)*t + (1 | id)",
        family="binomial",
    ),
    "polypharmacy": Entry(
        title="use of drugs from three or more classes, year by year",
        size="3,500 rows: 7 years for each of 500 subjects",
        columns={
            "id": "subject",
            "y": "1 if drugs from three or more classes were taken",
            "Year": "2002 to 2008",
            "Gender": "1 for male, 0 for female",
            "Race": "0 for white, 1 otherwise",
            "Age": "age in years",
            "MHV_1": "1 for 1 to 5 outpatient mental health visits",
            "MHV_2": "1 for 6 to 14 such visits",
            "MHV_3": "1 for 15 or more",
            "INPTMHV": "1 for any inpatient mental health visit",
        },
        caution="Age is in years, and the paper's figures are reproduced with log(Age/10). "
        "The three MHV columns code one factor, whose reference is no visit.",
        source="Hosmer, Lemeshow and Sturdivant (2013).",
        formula="y ~ Gender + Race + log(Age/10) + MHV_1 + MHV_2 + MHV_3 + INPTMHV + (1 | id)",
        family="binomial",
    ),
    "skin_cancer": Entry(
        title="new skin cancers in a trial of beta-carotene against placebo",
        size="7,081 rows: up to 5 years for each of 1,683 patients",
        columns={
            "id": "patient",
            "y": "new non-melanoma skin cancers that year",
            "Year": "year of follow-up, 1 to 5",
            "Age": "age in years at entry",
            "Gender": "1 for male, 0 for female",
            "Skin": "1 for skin that burns, 0 otherwise",
            "Exposure": "the number of earlier skin cancers",
            "Trt": "1 for beta-carotene, 0 for placebo",
            "Center": "a code for the clinic, 1 to 4",
        },
        caution="Center is a code: write factor(Center). Exposure is a covariate, not an offset. "
        "1,000 of the patients have a count of 0 in every year.",
        source="Greenberg et al. (1989); Fitzmaurice, Laird and Ware, Applied Longitudinal Analysis.",
        formula="y ~ scale(Year) + scale(Age) + Gender + Skin + scale(Exposure) + (1 + scale(Year) | id)",
        family="poisson",
    ),
}


class _Text(str):
    """Text that shows as itself at a prompt, with no quotes or escapes."""

    __repr__ = str.__str__


def entry(name: str) -> Entry:
    if isinstance(name, str) and name in ENTRIES:
        return ENTRIES[name]
    close = difflib.get_close_matches(str(name).lower(), ENTRIES, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ArgumentError(f"There is no data set {name!r}.{hint} The names are {', '.join(ENTRIES)}.")


def description(name: str) -> str:
    found = entry(name)
    width = max(map(len, found.columns))
    supply = "Downloaded on first use." if name in SOURCES else "Bundled."
    lines = [
        f"{name}: {found.title}",
        found.size,
        "",
        *(f"  {column:<{width}}  {meaning}" for column, meaning in found.columns.items()),
        "",
        textwrap.fill(found.caution, 100),
        "",
        f"Source: {found.source}",
        f"{supply} datasets.load({name!r}, simulated=True) gives a simulated twin.",
        f"The paper's model ({found.family}): {found.formula}",
    ]
    return _Text("\n".join(lines))
