"""The parser, and the exit status. Each command is a module with HELP, add_arguments and run."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

import phfit
from phfit.cli import fit, forecast, histories, predict, report
from phfit.cli.common import FILE, add_group, say

_COMMANDS = {
    "report": report,
    "fit": fit,
    "predict": predict,
    "forecast": forecast,
    "histories": histories,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="phfit", description="Phase-type and semi-Markov models for competing risks."
    )
    parser.add_argument("--version", action="version", version=f"phfit {phfit.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.HELP)
        module.add_arguments(command)
        add_group(command, "reading a file, where it is ambiguous", FILE)
        command.set_defaults(run=module.run)
    return parser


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
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except (phfit.DataError, phfit.ModelError) as error:
        say("error", error)
        return 1
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except KeyboardInterrupt:
        say("stopped", "interrupted.")
        return 130
    return 0
