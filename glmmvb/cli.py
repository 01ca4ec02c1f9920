"""The `glmmvb` command. Each subcommand imports what it needs, so that `--help` answers at once."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import glmmvb
from glmmvb._atomic import as_path, check_writable
from glmmvb.errors import ArgumentError, GlmmvbError, GlmmvbWarning

if TYPE_CHECKING:
    from glmmvb.fit import Fit

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
_FAMILIES = (
    "gaussian, student_t, gamma, lognormal, poisson, negative_binomial, negative_binomial_1, "
    "truncated_poisson, truncated_negative_binomial, binomial, beta_binomial, beta or ordinal"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from glmmvb.habits import SHARED_ARGUMENTS, advice

        unknown = message.partition("unrecognized arguments: ")[2].replace("=", " ").split()
        hint = next(filter(None, (advice(word, SHARED_ARGUMENTS) for word in unknown if word[0] == "-")), "")
        raise ArgumentError(f"{message} (see '{self.prog} --help'){hint and '.'}{hint}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status. Without `arguments`, this process is the command."""
    if arguments is None:
        # Searching the imported libraries for garbage, again and again, is a large part of a small fit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        options = _parser().parse_args(arguments)
        # Warnings wait for success, so that bad input gets one message.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GlmmvbWarning)
            options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush complains
        return _PIPE_CLOSED
    except (GlmmvbError, OSError, MemoryError) as error:
        print(f"glmmvb: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"glmmvb: warning: {message}", file=sys.stderr)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="glmmvb", description="Bayesian mixed models from lme4 formulas.")
    parser.add_argument("--version", action="version", version=f"glmmvb {glmmvb.__version__}")
    parser.set_defaults(run=lambda _: parser.print_help())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, run, declare in (
        ("example", _example, _example_options),
        ("fit", _fit, _fit_options),
        ("predict", _predict, _predict_options),
        ("datasets", _datasets, _datasets_options),
    ):
        command = commands.add_parser(name, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        command.set_defaults(run=run)
        declare(command.add_argument)
    return parser


def _report_options(add: Any) -> None:
    add("--format", choices=["text", "markdown", "latex", "html", "json"], default="text")
    add("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    add("--exponentiate", action="store_true", help="show odds or rate ratios")
    add("--alternative", choices=["two-sided", "greater", "less"], default="two-sided", help="of conflicts")
    add("--save", metavar="FILE", help="save the fit, with no row of the data")
    add("--save-data", action="store_true", help="put the rows in that file too")


def _example_options(add: Any) -> None:
    add("name", nargs="?", default="epilepsy", help="one that 'glmmvb datasets' lists (default epilepsy)")
    add("--simulated", action="store_true", help="use the bundled imitation, which needs no download")
    _report_options(add)


def _fit_options(add: Any) -> None:
    add("formula", help="in quotes, such as 'y ~ x + (1 | id)'")
    add("data", help="a CSV, xlsx, Stata, SPSS, SAS, R, Parquet or Feather file, or a folder")
    add("--family", required=True, help=_FAMILIES)
    add("--link", help="for binomial and ordinal: logit (default), probit or cloglog")
    add("--ziformula", metavar="FORMULA", help="of extra zeros or a hurdle, such as '~ 1'")
    add("--dispformula", metavar="FORMULA", help="of the log dispersion, such as '~ x'")
    add("--offset", metavar="COLUMN")
    add("--weights", metavar="COLUMN")
    add("--method", choices=["auto", "mcmc", "ncvmp", "sncvmp"], default="auto")
    add("--seed", type=int, default=0)
    add("--threads", type=int, help="default: every core")
    add("--memory-limit", metavar="SIZE", help="such as 500MB; larger data is read in pieces")
    _report_options(add)


def _predict_options(add: Any) -> None:
    add("fit", help="a file that --save or Fit.save wrote")
    add("data", help="the rows to predict")
    types = ["link", "response", "conditional", "zero", "probability"]
    add("--type", choices=types, default="link", help="what to predict (default link)")
    add("--re-form", metavar="TERMS", help="'~0', 'marginal' or some random terms (default: all)")
    add("--allow-new-levels", action="store_true", help="accept units that the fit has not seen")
    add("--interval", choices=["credible", "prediction"])
    add("--level", type=float, default=0.95, help="of the interval (default 0.95)")
    add("--keep", metavar="COLUMN", action="append", default=[], help="copy a column; may be repeated")
    add("-o", "--output", metavar="FILE", help="a CSV or Parquet file (default: CSV on standard output)")


def _datasets_options(add: Any) -> None:
    add("name", nargs="?", help="describe this one")
    add("--download", action="store_true", help="fetch those that are not bundled, for use offline")


def _example(options: argparse.Namespace) -> None:
    """Fit the paper's model to a teaching data set."""
    formula, family = glmmvb.datasets._paper_model(options.name)
    _check_report(options)
    data = glmmvb.datasets.load(options.name, simulated=options.simulated)
    _report(glmmvb.glmer_vb(formula, data, family), options)


def _fit(options: argparse.Namespace) -> None:
    """Fit a model to a file, and print its summary."""
    _check_report(options, options.data)
    control = glmmvb.Control(seed=options.seed, threads=options.threads, memory_limit=options.memory_limit)
    names = "link", "ziformula", "dispformula", "offset", "weights", "method"
    given = {name: getattr(options, name) for name in names}
    _report(glmmvb.glmer_vb(options.formula, options.data, options.family, control=control, **given), options)


def _predict(options: argparse.Namespace) -> None:
    """Predict a file's rows from a saved fit."""
    from glmmvb.results.prediction.batch import predict_file, write_chunks

    if options.output is not None:
        _check_output(options.output, options.fit, options.data)
    given = {
        key: getattr(options, key) for key in ("type", "re_form", "allow_new_levels", "interval", "level")
    }
    chunks = predict_file(glmmvb.load(options.fit)._state, options.data, options.keep, **given)
    _prepare_stdout(utf8=True)
    write_chunks(chunks, None if options.output is None else as_path(options.output))


def _datasets(options: argparse.Namespace) -> None:
    """List, describe or download the teaching data sets."""
    from glmmvb.datasets import _catalogue, _fetch

    names = glmmvb.datasets.names() if options.name is None else [options.name]
    titles = [_catalogue.entry(name).title for name in names]
    if options.download:
        for name in names:
            glmmvb.datasets.load(name)
    _prepare_stdout(utf8=False)
    if options.name is not None:
        print(glmmvb.datasets.describe(options.name))
        return
    for name, title in zip(names, titles):
        source = _fetch.SOURCES.get(name)
        fetched = source is not None and (_fetch.data_folder() / source.file).is_file()
        print(f"{name:<13}{'downloaded' if fetched else 'to download' if source else 'bundled':<13}{title}")


def _check_output(name: str, *inputs: str) -> None:
    """Before the work, and so that no input is lost."""
    path = as_path(name)
    check_writable(path)
    if path.exists() and any(as_path(read).exists() and path.samefile(as_path(read)) for read in inputs):
        raise ArgumentError(f"Writing {path} would overwrite this command's input. Choose another name.")


def _check_report(options: argparse.Namespace, *inputs: str) -> None:
    from glmmvb.results.arguments import check_level

    check_level(options.level)
    if options.save is not None:
        _check_output(options.save, *inputs)
    elif options.save_data:
        raise ArgumentError("--save-data needs --save FILE.")
    if options.exponentiate and options.format == "json":
        raise ArgumentError("--format json gives the link scale, and does not take --exponentiate.")


def _report(fit: Fit, options: argparse.Namespace) -> None:
    report = _render(fit, options)
    if options.save is not None:
        fit.save(options.save, data=options.save_data)
    _prepare_stdout(utf8=options.format != "text")
    print(report.rstrip("\n"))


def _render(fit: Fit, options: argparse.Namespace) -> str:
    if options.format == "json":
        from glmmvb.results.reports.export import to_record

        return json.dumps(
            to_record(fit._state, options.level, options.alternative), indent=2, allow_nan=False
        )
    shown = fit.summary(
        level=options.level, exponentiate=options.exponentiate, alternative=options.alternative
    )
    if options.format == "html":
        return shown.to_html(standalone=True)
    if options.format == "latex":
        return shown.to_latex(standalone=True)
    return shown.to_markdown() if options.format == "markdown" else str(shown)


def _prepare_stdout(*, utf8: bool) -> None:
    """Files are UTF-8 everywhere. Plain text follows the terminal, and spells out what that cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8" if utf8 else None, errors="backslashreplace")
