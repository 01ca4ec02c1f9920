"""Users' names stay text in each format."""

import html
import re
import shutil
import subprocess
from functools import cache
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st
from results.example_fits import example, with_names

import glmmvb
from glmmvb.results.reports import html as html_report
from glmmvb.results.reports import latex, markdown, text
from glmmvb.results.reports.blocks import Facts, Heading, Notes, ReportTable, visible

NAMES = ["<b>", "a_b%", "x|y", "$x$"]
AWKWARD = [
    *NAMES,
    "\\input{x}",
    "[a](b)",
    "*a*",
    "&amp;",
    "a--b",
    "~^#",
    "`a`",
    "\"'",
    "größe β 中 ę",
    "a\nb",
]
TEXTS = st.text(st.sampled_from("".join(AWKWARD) + "-.1 !:/@\x1b"), max_size=12) | st.text(max_size=5)


@cache
def summary():
    return with_names(NAMES).summary()


def everywhere(name):
    return [
        Heading(name, name, [("Formula", name)]),
        Facts([name]),
        ReportTable(name, [name, name], [[name, "-1.5"]]),
        Notes([name]),
    ]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.cells, self.inside = set(), [], False
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag in ("td", "th"):
            self.cells, self.inside = [*self.cells, ""], True

    def handle_endtag(self, tag):
        self.inside &= tag not in ("td", "th")

    def handle_data(self, data):
        if self.inside:
            self.cells[-1] += data


OUR_TAGS = {
    "div",
    "p",
    "strong",
    "br",
    "code",
    "table",
    "thead",
    "tbody",
    "tr",
    "th",
    "td",
    "ul",
    "li",
    "span",
}


def markdown_cells(source):
    """The cells of every pipe table, as a reader would show them. Each row must be as wide as its header."""
    cells = []
    for table in (block for block in source.split("\n\n") if block.startswith("|")):
        rows = [re.findall(r"((?:\\.|[^|\\])+)\|", line) for line in table.split("\n")]
        assert len(set(map(len, rows))) == 1
        for cell in (cell for row in rows for cell in row):
            assert not re.search(r"[*_`$\[\]~]|<[A-Za-z/!?]", re.sub(r"\\.", "", cell))
            cells.append(html.unescape(re.sub(r"\\(.)", r"\1", cell.strip())))
    return cells


def assert_shown(cells, name):
    assert name in cells, "as a unit"
    assert f"level{name}" in cells
    assert f"`{name}`" in cells or cells.count(name) == 2, "as a column"


@pytest.mark.parametrize("name", NAMES)
def test_names_in_text_html_and_markdown(name):
    assert_shown(str(summary()).split(), name)
    assert_shown(Page(summary().to_html()).cells, name)
    assert_shown(markdown_cells(summary().to_markdown()), name)
    assert Page(summary().to_html()).tags <= OUR_TAGS


def test_names_in_latex():
    source = summary().to_latex()
    for escaped in (r"\textless{}b\textgreater{}", r"a\_b\%", r"x\textbar{}y", r"\$x\$"):
        assert f"\n{escaped} & " in source and f"\nlevel{escaped} & " in source
    assert r"\documentclass" not in source and source in summary().to_latex(standalone=True)


def test_each_format_has_the_same_figures():
    shown = example("slopes").summary()

    def numbers(source):
        return re.findall(r"-?\d+\.\d+", source)

    expected = numbers(str(shown))
    assert numbers(shown.to_markdown()) == expected
    assert numbers(re.sub("<[^>]*>", " ", shown.to_html())) == expected
    assert numbers(shown.to_latex().replace("$-$", "-")) == expected


@given(TEXTS)
def test_any_name_survives_html(name):
    page = Page(html_report.render(everywhere(name)))
    assert page.cells == [visible(name)] * 3 + ["-1.5"] and page.tags <= OUR_TAGS


@given(TEXTS)
def test_any_name_survives_markdown(name):
    assert markdown_cells(markdown.render(everywhere(name)))[-2:] == [visible(name).strip(), "-1.5"]


@given(TEXTS)
def test_latex_is_left_with_no_markup_of_the_users(name):
    ours = r"\\[#$%&_{}]|\\text[a-z]+\{\}|\\ensuremath\{\\?[-A-Za-z]+\}|\\glmmvbchar\{\w+\}|\{[][*]?\}"
    rest = re.sub(ours, "", latex.escape(name).replace(r"\texttt{\char34}", ""))
    assert not set(rest) & set("\\{}#$%&_^~<>|[]\n")


def test_control_characters_are_spelled_out():
    assert "a\\nb\\x1b[2J" in text.render(everywhere("a\nb\x1b[2J"))


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("病院", "病院     1.50"),
        ("e\u0301", "e\u0301        1.50"),
        ("  a", "  a      1.50"),
        ("007", "007      1.50"),
        ("1e3", "1e3      1.50"),
        ("True", "True     1.50"),
        ("", "         1.50"),
        ("[31ma", "[31ma    1.50"),
        ("\x1b[0m", "\\x1b[0m  1.50"),
        ("\x01", "\\x01     1.50"),  # tabulate's mark for a rule
    ],
)
def test_names_line_up_as_they_are(name, line):
    table = ReportTable("Units", ["its name", "mean"], [[name, "1.50"]])
    assert text.render([table]) == f"Units\n its name mean\n {line}"


def test_a_markdown_table_keeps_its_figures_and_aligns_them_right():
    table = ReportTable("Units", ["id", "mean"], [["007", "1.50"], ["1e3", "-1e-05"]])
    assert markdown.render([table]).split("\n")[2:-1] == [
        "| id   |   mean |",
        "|:-----|-------:|",
        "| 007  |   1.50 |",
        "| 1e3  | -1e-05 |",
    ]


def test_a_long_latex_table_can_break_across_pages():
    source = latex.render([ReportTable("Long", ["a", "b"], [["x", "1"]] * 90)])
    assert source.count(r"\begin{tabular}") == 3 and source.count("x & 1") == 90


def test_latex_is_a_sound_document(tmp_path):
    source = latex.render([block for name in AWKWARD for block in everywhere(name)], standalone=True)
    bare = re.sub(r"\\[\\{}]", "", source)
    assert bare.count("{") == bare.count("}")
    assert sorted(re.findall(r"\\begin(\{\w+\})", source)) == sorted(re.findall(r"\\end(\{\w+\})", source))
    if shutil.which("pdflatex"):
        (tmp_path / "a.tex").write_text(source, encoding="utf-8")
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "a.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert run.returncode == 0, run.stdout[-1500:]


@pytest.mark.parametrize(
    ("note", "line"), [("> a", r"\> a"), ("  - a", r"\- a"), ("1. a", r"1\. a"), ("1.5 a", "1.5 a")]
)
def test_a_markdown_note_starts_no_block_of_its_own(note, line):
    assert markdown.render([Notes([note])]) == f"- {line}\n"


def test_names_stay_text_in_a_table_of_models():
    fit = with_names(NAMES)
    found = glmmvb.table(fit, fit, fit, fit, names=NAMES)
    page = Page(found.to_html())
    assert page.tags <= OUR_TAGS
    for name in NAMES:
        assert {name, f"level{name}"} <= set(page.cells) and f"level{name}" in repr(found)
        assert found.to_markdown().count(markdown.escape(name)) >= 4
        assert f"{latex.escape(name)} & 95\\% CrI" in found.to_latex()
    rows = [line for line in found.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {10}
