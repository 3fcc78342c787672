"""Labels, counts and lists as they appear in messages."""

from collections.abc import Iterable

import numpy as np

from phfit._types import Label


def listed(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, the first few in full."""
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(value)[:60] for value in values[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def amount(count: float) -> str:
    """A count, which weights may make fractional."""
    return f"{count:,.0f}" if count == round(count) else f"{count:,.6g}"


def counted(count: float, noun: str) -> str:
    """A count with its noun, in the plural if need be."""
    return f"{amount(count)} {noun if count == 1 else noun + 's'}"


def folded(text: object) -> str:
    """Text without differences of spacing and letter case."""
    return " ".join(str(text).split()).casefold()


def plain(label: object) -> Label:
    """A label as a built-in value, with whole floats as integers."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label
