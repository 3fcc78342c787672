"""The command ``phfit fit``: from a table to a summary and a saved fit."""

import argparse

import phfit
from phfit.cli.common import (
    DATA,
    MODELS,
    add_fitting_arguments,
    check_outputs,
    chosen,
    fitter_for,
    table_in,
)

HELP = "fit one model, print its summary and save it"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give the command's parser its arguments."""
    add = parser.add_argument
    add("-o", "--output", metavar="JSON", help="where to save the fit")
    add("--include-data", action="store_true", help="save the rows with the fit")
    add(
        "--model",
        help=f"aalen-johansen; fine-gray, then ':' and a cause; {MODELS} "
        "(default: coxian:3, or auto with --covariates; coxian:auto chooses the order)",
    )
    add_fitting_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Fit, save and print."""
    check_outputs([arguments.output], arguments.file)
    fitter = fitter_for(
        arguments.model or ("auto" if arguments.covariates else "coxian:3"), arguments
    )
    if arguments.covariates and not isinstance(fitter, phfit.AutoFitter):
        raise phfit.ModelError(
            "Only --model auto takes covariates= as they come. Give this one hazard_formula=."
        )
    fitted = fitter.fit(table_in(arguments), **chosen(arguments, *DATA))
    if arguments.output:
        fitted.save(arguments.output, include_data=arguments.include_data)
    fitted.print_summary()
    if arguments.output:
        print(f"Wrote {arguments.output}")
