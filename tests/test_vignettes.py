"""The manual stays true: its code runs and prints what it shows, its links work, and its reference is whole.

After a change that moves the results, run `python vignettes/refresh.py` and read the difference.
"""

import dataclasses
import inspect
import re
from itertools import zip_longest
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import glmmvb
from glmmvb import datasets
from vignettes import refresh

ROOT = refresh.ROOT
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("vignettes/*.md"))]

DECIMAL = re.compile(r"[<>]?(-?\d+\.(\d+))")
SD_COLUMNS = {"sd", "Post.SD"}
# Monte Carlo error, in posterior SDs, by column. A tail quantile has the most.
IN_SDS = {
    **dict.fromkeys(["mean", "Post.Mean", "Std.Dev.", *SD_COLUMNS], 0.1),
    **dict.fromkeys(["lower", "upper", "2.5%", "97.5%"], 0.3),
}
# Other figures get a share of their size, or a fixed amount where they may be near 0.
FIXED = {
    **dict.fromkeys(["P(>0)", "P(>1)", "p_positive", "p_highest", "Corr"], 0.03),
    **dict.fromkeys(["elpd_diff", "se_diff", "rank_lower", "rank_upper"], 1.0),
}


def cells(line):
    """The words of a line, by where they end: the tables are right-aligned."""
    return {word.end(): word[0] for word in re.finditer(r"\S+", line)}


def tolerance(word, column, sd):
    """How far a figure may move, or None if it is text."""
    number = DECIMAL.fullmatch(word)
    if number is None:
        return FIXED.get(column) if word.isdigit() else None
    rounding = 1.01 * 10.0 ** -len(number[2])
    if sd is not None and column in IN_SDS:
        return rounding + IN_SDS[column] * sd
    size = abs(float(number[1]))
    return rounding + FIXED.get(column, min(0.15 * size, 0.3) if size > 100 else 0.15 * size + 0.002)


def words(output):
    """Each line's words, with their tolerances."""
    header = {}
    for line in re.sub(r"\d+ sweeps", "some sweeps", output).splitlines():
        row = cells(line)
        if not row or set(row.values()) & {*IN_SDS, *FIXED}:
            header = row
        sds = [row[end] for end in row if header.get(end) in SD_COLUMNS and DECIMAL.fullmatch(row[end])]
        sd = float(sds[0]) if sds else None
        yield [(word, tolerance(word, header.get(end), sd)) for end, word in row.items()]


def same_word(shown, allowed, printed):
    if allowed is None or not re.fullmatch(r"[<>]?-?[\d.]+", printed):
        return shown == printed
    return abs(float(shown.lstrip("<>")) - float(printed.lstrip("<>"))) <= allowed


def differences(shown, printed):
    """The lines that differ, beyond spacing, sweep counts and Monte Carlo error."""
    return [
        f"shown:   {' '.join(word for word, _ in old)}\nprinted: {' '.join(word for word, _ in new)}"
        for old, new in zip_longest(words(shown), words(printed), fillvalue=[("(no line)", None)])
        if len(old) != len(new) or not all(same_word(*was, now) for was, (now, _) in zip(old, new))
    ]


def pictures(page):
    return {Path(path).name for path in re.findall(r"!\[[^]]*]\(([^)]+)\)", page.read_text("utf-8"))}


@pytest.mark.parametrize("page", refresh.PAGES, ids=lambda page: page.stem)
def test_a_page_prints_and_draws_what_it_shows(page, load, tmp_path):
    text = page.read_text("utf-8")
    for name in re.findall(r'datasets\.load\("(\w+)"\)', text):
        load(name)  # skips the page if that data set is absent
    matplotlib.use("agg")
    printed = refresh.run_python(text, tmp_path)
    pyplot.close("all")
    shown = [output for _, output in refresh.blocks(text)]
    assert len(shown) == len(printed) == text.count("```python") > 0
    wrong = [line for pair in zip(shown, printed) for line in differences(*pair)]
    assert not wrong, "\n".join(wrong)
    assert {path.name for path in tmp_path.glob("*.png")} == pictures(page)


TABLE = """\
Lower bound: -700.12   Converged in 8 sweeps

     Post.Mean Post.SD   2.5%  P(>0)  n      p
Base     0.886   0.137  0.617 >0.999 59 0.0259
"""


@pytest.mark.parametrize(
    ("old", "new", "noticed"),
    [
        ("8 sweeps", "11 sweeps", False),
        ("0.886", "0.895", False),
        ("0.617", "0.650", False),
        (">0.999", "0.998", False),
        ("0.0259", "0.0271", False),
        ("-700.12", "-700.31", False),
        ("0.886", "0.905", True),
        ("0.137", "0.160", True),
        ("0.617", "0.670", True),
        ("0.0259", "0.0400", True),
        ("-700.12", "-701.00", True),
        ("0.886", "nan", True),
        (" 59", " 58", True),
        ("Base", "Trt", True),
        ("0.0259\n", "0.0259\nOne more line\n", True),
    ],
)
def test_only_monte_carlo_error_is_forgiven(old, new, noticed):
    assert bool(differences(TABLE, TABLE.replace(old, new))) == noticed


def test_refreshing_adds_replaces_and_removes_outputs():
    old = "\n```text\nold\n```\n"
    page = f"```python\na\n```\n\nProse\n\n```python\nb\n```\n{old}\n```python\nc\n```\n{old}"
    rewritten = refresh.with_outputs(page, ["A\n", "B\n", ""])
    assert refresh.blocks(rewritten) == [("a\n", "A\n"), ("b\n", "B\n"), ("c\n", "")]
    assert "\n\nProse\n\n" in rewritten


def test_every_picture_is_shown():
    assert {path.name for path in refresh.PICTURES.iterdir()} == set().union(*map(pictures, refresh.PAGES))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(
        r"]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`\n]*`", "", prose(page))
    ):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken


def test_the_contents_list_every_page():
    linked = re.findall(r"]\(([^)#]+\.md)\)", (ROOT / "README.md").read_text("utf-8"))
    assert set(MANUAL) - {ROOT / path for path in linked} <= {ROOT / "README.md", ROOT / "docs" / "README.md"}


def section(title):
    """The reference's text under one heading."""
    return (ROOT / "docs" / "reference.md").read_text("utf-8").split(f"\n## {title}\n")[1].split("\n## ")[0]


def entries(text):
    """The names in the first column of the tables."""
    first_cells = re.findall(r"^\| (`.*?) \|", text, re.M)
    return {name for cell in first_cells for name in re.findall(r"`(\w+)[^`]*`", cell)}


def public(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {name for name in (*dir(kind), *fields) if not name.startswith("_")}


def call(function):
    """The signature, as the reference writes it."""
    signature = inspect.signature(function)
    kept = [
        each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"
    ]
    return f"{function.__name__}{inspect.Signature(kept)}".replace("'", '"')


def test_the_reference_has_the_packages_names():
    assert entries(section("The package") + section("Errors and warnings")) == set(glmmvb.__all__)
    assert entries(section("datasets")) == set(datasets.__all__)


@pytest.mark.parametrize("name", ["Fit", "Summary", "Prior", "Control", "Design"])
def test_the_reference_has_every_member(name):
    assert entries(section(name)) == public(getattr(glmmvb, name))


def test_the_reference_has_the_signatures_and_defaults():
    owners = {"The package": glmmvb, "datasets": datasets, "Fit": glmmvb.Fit, "Summary": glmmvb.Summary}
    wanted = [
        (title, call(member))
        for title, owner in {**owners, "Design": glmmvb.Design}.items()
        for member in (getattr(owner, name, None) for name in entries(section(title)))
        if inspect.isfunction(member)
    ]
    wanted += [
        (kind.__name__, f"{field.name}={field.default!r}".replace("'", '"'))
        for kind in (glmmvb.Prior, glmmvb.Control)
        for field in dataclasses.fields(kind)
    ]
    assert [text for title, text in wanted if f"`{text}`" not in section(title)] == []
