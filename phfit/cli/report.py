"""The command ``phfit report``: from a table to a page."""

import argparse
import shlex
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import phfit
from phfit._files import require_writable
from phfit.cli.common import (
    DATA,
    MODELS,
    add_fitting_arguments,
    check_outputs,
    chosen,
    fitter_for,
    raw_columns,
    say,
    table_in,
    times_in,
    with_flags,
)

if TYPE_CHECKING:
    from phfit.fitters.registry import AnyFitter

HELP = "compare models, print the table and write an HTML page"
_DEFAULT_MODELS = ("coxian:3", "canonical:3", "weibull:1", "weibull:2")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give the command's parser its arguments."""
    add, defaults = parser.add_argument, " ".join(_DEFAULT_MODELS)
    add("-o", "--output", metavar="PAGE", help="default: NAME-report.html, in this folder")
    add("--models", nargs="+", metavar="MODEL", help=f"{MODELS} (default: {defaults} auto)")
    add("--by", metavar="NAME", help="a column of groups")
    add(
        "--cause-names",
        nargs="+",
        metavar="LABEL=NAME",
        help="such as 1=relapse 2=death; --time-unit names the unit of time",
    )
    add(
        "--max-phases",
        type=int,
        default=6,
        metavar="N",
        help="for the choice of order (default: 6)",
    )
    add("--no-baseline", action="store_true", help="leave out the independent Weibull hazards")
    add("--forecast", nargs="+", metavar="HORIZON", help="forecast the failures within these times")
    add("--fleet", metavar="FILE", help="the units in service (default: the censored units)")
    add("--csv", metavar="FILE", help="also write the table as CSV")
    add("--markdown", metavar="FILE", help="also write the table as Markdown")
    add("--figures", metavar="FOLDER", help="also write the figures")
    add("--figure-format", choices=("png", "svg"), default="png")
    add_fitting_arguments(parser)


def _cause_names(words: list[str]) -> dict[str, str]:
    if lacking := [word for word in words if "=" not in word]:
        raise phfit.DataError(
            f"--cause-names takes words such as 1=relapse or '2=other death'; got {lacking[0]!r}."
        )
    return dict(word.split("=", 1) for word in words)


def _models(arguments: argparse.Namespace) -> list["AnyFitter"]:
    if arguments.models:
        return [
            fitter_for(name, arguments) for name in ",".join(arguments.models).split(",") if name
        ]
    others = [fitter_for(name, arguments) for name in _DEFAULT_MODELS if not arguments.covariates]
    # The automatic fit weighs a cure by itself, so --cure is not for it.
    return [*others, fitter_for("auto", argparse.Namespace(**vars(arguments) | {"cure": False}))]


def run(arguments: argparse.Namespace) -> None:
    """Make the report, print its findings and write its files."""
    source = Path(arguments.file)
    output = arguments.output or f"{source.stem}-report.html"
    check_outputs([output, arguments.csv, arguments.markdown], arguments.file, arguments.fleet)
    if arguments.figures:
        require_writable(arguments.figures, folder=True)
    models, options = _models(arguments), chosen(arguments, *DATA, "by", "max_phases")
    with warnings.catch_warnings(record=True) as of_reading:
        table = table_in(arguments)
        if arguments.fleet:
            dialect = chosen(arguments, "encoding", "delimiter", "decimal", "keep_case")
            options["fleet"] = phfit.read_table(arguments.fleet, line_numbers=True, **dialect)
    if arguments.forecast:
        options["forecast"] = times_in(arguments.forecast)
    if arguments.covariates:
        options["covariates"] = raw_columns(arguments)
    if arguments.cause_names:
        options["cause_names"] = _cause_names(arguments.cause_names)
    if arguments.start_col:
        options.setdefault("time_unit", "days")
    notes = [str(caught.message) for caught in of_reading]
    for note in notes:
        say("warning", note)
    title = f"Competing risks in {source.name}"
    report = phfit.compare(
        table, models, baseline=not arguments.no_baseline, title=title, **options
    )
    inputs = (arguments.file, arguments.fleet)
    words = [Path(word).name if word in inputs else word for word in arguments.words]
    report.record_command(shlex.join(["phfit", *words]), notes)
    # The files come first, since whoever reads the output may stop early.
    writers = {
        output: report.to_html,
        arguments.csv: report.to_csv,
        arguments.markdown: report.to_markdown,
    }
    written = [path for path in writers if path]
    for path in written:
        writers[path](path)
    if arguments.figures:
        paths = report.save_figures(arguments.figures, arguments.figure_format)
        written.append(f"{len(paths)} figures to {arguments.figures}")
    for sentence in map(with_flags, report.findings):
        print(textwrap.fill(sentence, 100, break_on_hyphens="--" not in sentence))
    print(f"\n{report}\n", *(f"Wrote {each}" for each in written), sep="\n")
