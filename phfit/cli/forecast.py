"""The command ``phfit forecast``: from a saved fit and a fleet to tables and a figure."""

import argparse
import io
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import phfit
from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._files import write_atomically
from phfit.cli.common import FILE, check_outputs, chosen

if TYPE_CHECKING:
    import pandas as pd

    from phfit._types import Label
    from phfit.fitters.parametric import ParametricFitter
    from phfit.reliability.forecasts import Costs, ForecastOptions

HELP = "write a fleet's expected failures as CSV"
_FIGURE_FORMATS = ("png", "svg", "pdf")
_AS_FLAGS = {
    "save(path, include_data=True)": "a fit saved with --include-data",
    "give a fleet": "give --fleet",
    "replace=True": "--replace",
    "age_col": "--age-col",
    "count_col": "--count-col",
    "service_level": "--service-level",
    "with rate.": "with --rate.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give the command's parser its arguments."""
    add = parser.add_argument
    add("file", help="a fit saved by 'phfit fit'")
    add("--horizons", nargs="+", type=float, required=True, metavar="H", help="times from now")
    add("--fleet", metavar="FILE", help="a table of the units in service, with any covariates")
    add("--age-col", metavar="NAME", help="its ages (default: the fit's column of times, or age)")
    add("--count-col", metavar="NAME", help="its counts (default: the fit's weights, or count)")
    add(
        "--rate", help="the age gained per unit of the horizons: a number or column (default: rate)"
    )
    add("--replace", action="store_true", help="replace failed units by new ones")
    add("--level", type=float, default=0.9, metavar="P", help="of the intervals (default: 0.9)")
    add("--service-level", type=float, metavar="P", help="add the spares needed, such as 0.95")
    add("--cost", nargs="+", metavar="COST", help="of a failure; or CAUSE=COST for each cause")
    add("--plug-in", action="store_true", help="take the fit as true, which narrows the intervals")
    add("--ranking", metavar="CSV", help="also write the units by risk at the longest horizon")
    add("--plot", metavar="FILE", help=f"also draw the forecast ({', '.join(_FIGURE_FORMATS)})")
    add("-o", "--output", metavar="CSV", help="default: standard output")


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _costs(words: list[str] | None, causes: "list[Label]") -> "Costs | None":
    if words is None:
        return None
    labels = {str(cause): cause for cause in causes}
    try:
        if len(words) == 1 and "=" not in words[0]:
            return float(words[0])
        pairs = (word.rsplit("=", 1) for word in words)
        return {labels.get(name, name): float(value) for name, value in pairs}
    except ValueError:
        raise DataError(
            f"--cost takes one number, or a word such as {causes[0]}=250 for each cause."
        ) from None


def _figure(
    fit: "ParametricFitter",
    arguments: argparse.Namespace,
    fleet: "pd.DataFrame | None",
    options: "ForecastOptions",
) -> bytes:
    from matplotlib.figure import Figure

    if (kind := Path(arguments.plot).suffix[1:].lower()) not in _FIGURE_FORMATS:
        raise DataError(f"The name after --plot must end in .{', .'.join(_FIGURE_FORMATS)}.")
    figure, stream = Figure((6.4, 4.2), dpi=150, layout="constrained"), io.BytesIO()
    horizon = max(arguments.horizons)
    fit.plot_forecast(horizon, fleet, arguments.level, ax=figure.subplots(), **options)
    figure.savefig(stream, format=kind)
    return stream.getvalue()


def _outputs(
    fit: "ParametricFitter", arguments: argparse.Namespace, fleet: "pd.DataFrame | None"
) -> dict[str | None, str | bytes]:
    """What to write to each file."""
    from phfit.report.export import to_csv

    columns = {"age_col": arguments.age_col, "count_col": arguments.count_col}
    options: ForecastOptions = {
        "age_col": arguments.age_col,
        "count_col": arguments.count_col,
        "rate": _number_or_name(arguments.rate),
        "replace": arguments.replace,
        "service_level": arguments.service_level,
        "cost": _costs(arguments.cost, fit.causes_),
        "plug_in": arguments.plug_in,
    }
    table = fit.forecast(arguments.horizons, fleet, arguments.level, **options)
    found: dict[str | None, str | bytes] = {arguments.output: to_csv(table, index=False)}
    if (share := table["extrapolated"][table["cause"] == "all"].max()) > 0.5:
        warn(f"Up to {share:.0%} of these failures come at ages past any observed.", DataWarning)
    if arguments.ranking:
        ranking = fit.rank_fleet(max(arguments.horizons), fleet, rate=options["rate"], **columns)
        if fleet is not None:  # with the fleet's own columns, which say which unit a row is
            ranking = fleet.loc[ranking.index].join(ranking.iloc[:, 2:], lsuffix=" (given)")
        found[arguments.ranking] = to_csv(ranking.rename_axis(ranking.index.name or "row"))
    if arguments.plot:
        found[arguments.plot] = _figure(fit, arguments, fleet, options)
    return found


def run(arguments: argparse.Namespace) -> None:
    """Compute everything, and only then write it."""
    from phfit.fitters.base import result_of
    from phfit.fitters.parametric import ParametricFitter

    path, options = arguments.fleet, chosen(arguments, *FILE)
    check_outputs([arguments.output, arguments.ranking, arguments.plot], arguments.file, path)
    fleet = phfit.read_table(path, line_numbers=True, **options) if path else None
    if not isinstance(fit := phfit.load(arguments.file), ParametricFitter):
        raise ModelError(f"A forecast needs a parametric fit, not {result_of(fit).title}.")
    for message in fit.warnings_:
        warn(message)
    try:
        outputs = _outputs(fit, arguments, fleet)
    except (DataError, ModelError) as error:
        words = "|".join(map(re.escape, _AS_FLAGS))
        raise type(error)(re.sub(words, lambda found: _AS_FLAGS[found[0]], str(error))) from None
    for path, content in outputs.items():
        if path is None:
            sys.stdout.write(str(content))
        else:
            write_atomically(path, content)
