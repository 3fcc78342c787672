"""Sentences and tables for a terminal."""

import textwrap

import pandas as pd


def wrapped(sentences: list[str]) -> list[str]:
    """Each sentence as a short paragraph."""
    return [textwrap.fill(sentence, 100, subsequent_indent="  ") for sentence in sentences]


def as_text(table: pd.DataFrame) -> str:
    """A table for a terminal."""
    return table.to_string(na_rep="", float_format=lambda value: f"{value:.5g}")
