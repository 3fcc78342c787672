"""The command line: arguments in, files out."""

from phfit.cli.commands import main

__all__ = ["main"]
