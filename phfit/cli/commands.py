"""The command line: arguments in, files out."""

import argparse
import atexit
import gc
import os
import re
import shlex
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import phfit
from phfit._files import require_writable, write_atomically
from phfit.cli import forecast as cli_forecast
from phfit.data.options import COLUMN, FLAG, KEYWORDS, LABELS, NUMBER, TEXT

if TYPE_CHECKING:
    from phfit.fitters.registry import AnyFitter

_MODELS = (
    "auto; or coxian, canonical, or a semi-Markov sojourn (weibull, lognormal, gamma, exponential, "
    "discrete_weibull), then ':' and the number of phases or states, and '+cure' if some units "
    "never fail; or independent, then ':' and the law of each failure mode"
)
_DEFAULT_MODELS = ("coxian:3", "canonical:3", "weibull:1", "weibull:2")

Flags = dict[str, dict[str, Any]]
_BY_KIND: Flags = {
    COLUMN: {"metavar": "NAME"},
    LABELS: {"action": "append", "metavar": "LABEL"},
    NUMBER: {"type": float, "metavar": "NUMBER"},
    TEXT: {"metavar": "TEXT"},
    FLAG: {"action": "store_true"},
}
_DATA: Flags = {
    name: _BY_KIND[kind]
    | {
        "default": default,
        "help": text.split(". ")[0].rstrip(".") + (f" (default: {default})" if default else ""),
    }
    for name, (default, kind, text) in KEYWORDS.items()
}
_DATES: Flags = {
    "start_col": {"help": "the column of start dates"},
    "end_col": {"help": "the column of end dates"},
    "dayfirst": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether 03/04/2020 is in April",
    },
}
_FILE: Flags = {
    "encoding": {"help": "such as cp1250"},
    "delimiter": {"metavar": "CHARACTER", "help": "such as ';' or tab"},
    "decimal": {"metavar": "MARK", "help": "'.' or ','"},
    "sheet": {"help": "the workbook's sheet"},
    "header_line": {"type": int, "metavar": "N", "help": "the line of the column names"},
    "keep_case": {"action": "store_true", "help": "keep apart labels that differ in letter case"},
}
_KINDS = {
    "cumulative_incidence": "predict_cumulative_incidence",
    "survival": "predict_survival_function",
    "hazard": "predict_hazard",
    "subdensity": "predict_subdensity",
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add(parser: argparse.ArgumentParser, title: str, options: Flags) -> None:
    group = parser.add_argument_group(title)
    for name, settings in options.items():
        shown: dict[str, Any] = {"metavar": "NAME"} if name.endswith("_col") else {}
        group.add_argument(_flag(name), **shown | settings)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="phfit", description="Phase-type and semi-Markov models for competing risks."
    )
    parser.add_argument("--version", action="version", version=f"phfit {phfit.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    report = commands.add_parser(
        "report", help="compare models, print the table and write an HTML page"
    )
    report.add_argument(
        "-o", "--output", metavar="PAGE", help="default: NAME-report.html, in this folder"
    )
    report.add_argument(
        "--models",
        nargs="+",
        metavar="MODEL",
        help=f"{_MODELS} (default: {' '.join(_DEFAULT_MODELS)} auto)",
    )
    report.add_argument("--by", metavar="NAME", help="a column of groups")
    report.add_argument(
        "--max-phases",
        type=int,
        default=6,
        metavar="N",
        help="for the choice of order (default: 6)",
    )
    report.add_argument(
        "--no-baseline", action="store_true", help="leave out the independent Weibull hazards"
    )
    report.add_argument(
        "--forecast", nargs="+", metavar="HORIZON", help="forecast the failures within these times"
    )
    report.add_argument(
        "--fleet", metavar="FILE", help="the units in service (default: the censored units)"
    )
    report.add_argument("--csv", metavar="FILE", help="also write the table as CSV")
    report.add_argument("--markdown", metavar="FILE", help="also write the table as Markdown")
    report.add_argument("--figures", metavar="FOLDER", help="also write the figures")
    report.add_argument("--figure-format", choices=("png", "svg"), default="png")
    fit = commands.add_parser("fit", help="fit one model, print its summary and save it")
    fit.add_argument("-o", "--output", metavar="JSON", help="where to save the fit")
    fit.add_argument("--include-data", action="store_true", help="save the rows with the fit")
    fit.add_argument(
        "--model",
        default="coxian:3",
        help=f"aalen-johansen, or {_MODELS} (default: coxian:3; or coxian:auto)",
    )
    for command in (report, fit):
        command.add_argument("file", help="a table: CSV, xlsx, Parquet, Stata, SAS or SPSS")
        command.add_argument("--seed", type=int, default=0, help="seeds the starts (default: 0)")
        command.add_argument("--max-shape", type=float, metavar="K", help="bounds sojourns' shapes")
        command.add_argument("--cure", action="store_true", help="let some units never fail")
        command.add_argument("--jobs", type=int, metavar="N", help="parallel workers")
        _add(command, "the data", _DATA | _DATES)
    predict = commands.add_parser("predict", help="write a saved fit's curves as CSV")
    predict.add_argument("file", help="a fit saved by 'phfit fit'")
    predict.add_argument(
        "--times", nargs="+", required=True, metavar="T", help="such as 100 300 630"
    )
    predict.add_argument("--kind", choices=tuple(_KINDS), default="cumulative_incidence")
    predict.add_argument("--covariates", metavar="FILE", help="a table with a row for each unit")
    predict.add_argument("--average", action="store_true", help="average over the units")
    predict.add_argument("--given-survival-to", type=float, metavar="T", help="condition on this")
    predict.add_argument("--bands", action="store_true", help="add 95%% limits")
    predict.add_argument("-o", "--output", metavar="CSV", help="default: standard output")
    forecast = commands.add_parser("forecast", help="write a fleet's expected failures as CSV")
    cli_forecast.add_arguments(forecast)
    for command, run in (
        (report, _report),
        (fit, _fit),
        (predict, _predict),
        (forecast, _forecast),
    ):
        _add(command, "reading a file, where it is ambiguous", _FILE)
        command.set_defaults(run=run)
    return parser


def _chosen(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def _table(arguments: argparse.Namespace) -> Any:
    options = _chosen(arguments, *_FILE, *_DATES, "duration_col", "time_unit")
    return phfit.read_table(arguments.file, line_numbers=True, **options)


def _fitter(text: str, arguments: argparse.Namespace) -> "AnyFitter":
    from phfit.fitters.registry import fitter_named

    settings = {"random_state": arguments.seed, "n_jobs": arguments.jobs}
    return fitter_named(text, settings | _chosen(arguments, "max_shape", "cure"))


def _check_outputs(outputs: Sequence[str | None], *inputs: str | None) -> None:
    """Fail before the work, and never write over an input or another output."""
    taken = [Path(name).expanduser().resolve() for name in inputs if name]
    for name in filter(None, outputs):
        if (path := Path(name).expanduser().resolve()) in taken:
            raise phfit.DataError(
                f"{name} is already one of this command's files. Choose another name for the "
                "output."
            )
        require_writable(name)
        taken.append(path)


def _times(words: Sequence[str]) -> list[str]:
    """Times that were given with spaces or commas between them."""
    if doubtful := [word for word in words if re.fullmatch(r"\d,\d{3}|\d+,0\d+", word)]:
        raise phfit.DataError(
            f"{doubtful[0]!r} could be one time or two. Write times like 1200 or 1.2, with spaces "
            "between."
        )
    for word in words:
        if re.fullmatch(r"\d{2,3},\d{3}", word):
            _say("warning", f"{word!r} was read as two times.")
    return [time for word in words for time in word.split(",") if time]


def _report_models(arguments: argparse.Namespace) -> list["AnyFitter"]:
    names = ",".join(arguments.models or _DEFAULT_MODELS).split(",")
    models = [_fitter(name, arguments) for name in names if name]
    if arguments.models:
        return models
    # It weighs a cure by itself, so --cure is not for it.
    return [*models, phfit.AutoFitter(random_state=arguments.seed, n_jobs=arguments.jobs)]


def _report(arguments: argparse.Namespace) -> None:
    source = Path(arguments.file)
    output = arguments.output or f"{source.stem}-report.html"
    _check_outputs([output, arguments.csv, arguments.markdown], arguments.file, arguments.fleet)
    if arguments.figures:
        require_writable(arguments.figures, folder=True)
    models, options = _report_models(arguments), _chosen(arguments, *_DATA, "by", "max_phases")
    with warnings.catch_warnings(record=True) as of_reading:
        table = _table(arguments)
        if arguments.fleet:
            dialect = _chosen(arguments, "encoding", "delimiter", "decimal", "keep_case")
            options["fleet"] = phfit.read_table(arguments.fleet, line_numbers=True, **dialect)
    if arguments.forecast:
        options["forecast"] = _times(arguments.forecast)
    notes = [str(caught.message) for caught in of_reading]
    for note in notes:
        _say("warning", note)
    title = f"Competing risks in {source.name}"
    report = phfit.compare(
        table, models, baseline=not arguments.no_baseline, title=title, **options
    )
    inputs = (arguments.file, arguments.fleet)
    words = [Path(word).name if word in inputs else word for word in arguments.words]
    report.record_command(shlex.join(["phfit", *words]), notes)
    print(
        *(textwrap.fill(sentence, 100) for sentence in report.findings), f"\n{report}\n", sep="\n"
    )
    writers = (
        (output, report.to_html),
        (arguments.csv, report.to_csv),
        (arguments.markdown, report.to_markdown),
    )
    for path, write in writers:
        if path:
            write(path)
            print(f"Wrote {path}")
    if arguments.figures:
        print(
            f"Wrote {len(report.save_figures(arguments.figures, arguments.figure_format))} "
            f"figures to {arguments.figures}"
        )


def _fit(arguments: argparse.Namespace) -> None:
    _check_outputs([arguments.output], arguments.file)
    fitted = _fitter(arguments.model, arguments).fit(
        _table(arguments), **_chosen(arguments, *_DATA)
    )
    if arguments.output:
        fitted.save(arguments.output, include_data=arguments.include_data)
    fitted.print_summary()
    if arguments.output:
        print(f"Wrote {arguments.output}")


def _predict(arguments: argparse.Namespace) -> None:
    from phfit.report.export import to_csv

    _check_outputs([arguments.output], arguments.file, arguments.covariates)
    fitted = phfit.load(arguments.file)
    times = _times(arguments.times)
    options: dict[str, Any] = {"average": True} if arguments.average else {}
    if arguments.given_survival_to and arguments.kind != "hazard":
        options["given_survival_to"] = arguments.given_survival_to
    if arguments.covariates:
        options["X"] = phfit.read_table(
            arguments.covariates, line_numbers=True, **_chosen(arguments, *_FILE)
        )
    if isinstance(fitted, phfit.AalenJohansenFitter) and (
        options or not hasattr(fitted, _KINDS[arguments.kind])
    ):
        raise phfit.ModelError(
            "An Aalen-Johansen fit gives incidence and survival only, without covariates or "
            "conditions."
        )
    for message in getattr(fitted, "warnings_", []):
        if not (arguments.given_survival_to and "given_survival_to" in message):
            _say("warning", message)
    if arguments.bands:
        text = to_csv(fitted.confidence_bands(times, kind=arguments.kind, **options), index=False)
    else:
        table = getattr(fitted, _KINDS[arguments.kind])(times, **options)
        if "X" in options and not arguments.average:
            keys = (key if isinstance(key, tuple) else (key, "survival") for key in table.columns)
            table.columns = [f"line {line}: {name}" for line, name in keys]
        text = to_csv(table)
    if arguments.output:
        write_atomically(arguments.output, text)
    else:
        sys.stdout.write(text)


def _forecast(arguments: argparse.Namespace) -> None:
    path, options = arguments.fleet, _chosen(arguments, *_FILE)
    _check_outputs([arguments.output, arguments.ranking, arguments.plot], arguments.file, path)
    fleet = phfit.read_table(path, line_numbers=True, **options) if path else None
    cli_forecast.run(arguments, fleet)


def _say(kind: str, message: object) -> None:
    """Print a message, with the options that it names spelt as flags."""
    text = (
        str(message)
        .replace("dayfirst=False", "--no-dayfirst")
        .replace("raise max_shape", "raise --max-shape")
        .replace("give X, a table", "give --covariates, a file")
    )
    names = "|".join([*_DATA, *_DATES, *_FILE, "given_survival_to", "forecast"])
    pattern = rf"(?<!['\w])({names})(?:=(True)?(?=([^\s,.;])?)|(?<=_col)\b(?!'))"
    text = re.sub(pattern, lambda m: _flag(m[1]) + " " * bool(m[3]), text)
    print(f"phfit: {kind}: {text}", file=sys.stderr)


def _collect_garbage_seldom() -> None:
    """Searching the libraries' objects for cycles, on import and at exit, is a tenth of a run."""
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if argv is None:  # the process is this command's own
        _collect_garbage_seldom()
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = _parser().parse_args(words, argparse.Namespace(words=words))
    if hasattr(sys.stdout, "reconfigure"):  # a console may not have every label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            for category in (phfit.DataWarning, phfit.ConvergenceWarning):
                warnings.simplefilter("default", category)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except (phfit.DataError, phfit.ModelError) as error:
        _say("error", error)
        return 1
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except KeyboardInterrupt:
        _say("stopped", "interrupted.")
        return 130
    return 0
