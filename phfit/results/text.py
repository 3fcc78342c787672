"""Sentences and tables for a terminal."""

import textwrap

import pandas as pd


def print_wrapped(sentences: list[str]) -> None:
    """Print each sentence as a short paragraph."""
    for sentence in sentences:
        print(textwrap.fill(sentence, 100, subsequent_indent="  "))


def as_text(table: pd.DataFrame) -> str:
    """A table for a terminal."""
    return table.to_string(na_rep="", float_format=lambda value: f"{value:.5g}")
