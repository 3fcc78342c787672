"""Files whose columns carry their own types and value labels: Parquet, Stata, SAS and SPSS."""

import re
import warnings
from collections.abc import Callable, Container, Mapping
from decimal import Decimal
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import folded, plain
from phfit.io.calendars import as_calendar
from phfit.io.header import column_names, name_at

if TYPE_CHECKING:
    from pyreadstat import metadata_container

_Code = TypeVar("_Code")

# A table's attrs keep, by column, the label of the code 0, and the labels behind all its gaps.
ZERO_LABEL, MISSING_LABELS = "phfit.zero_label", "phfit.missing_labels"
SIGNATURE_SIZE = 64
_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}


def format_of(head: bytes) -> str | None:
    """The format that a file's first bytes announce, if it is one of these."""
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, head)), None)


def _require(kind: str, *libraries: str) -> None:
    if not any(map(find_spec, libraries)):
        raise DataError(
            f"Reading this {kind} file needs {libraries[0]}. Install it with 'pip install "
            f"{libraries[0]}', or save the table as CSV."
        )


def _with_labels(codes: pd.Series, labels: Mapping[_Code, object]) -> pd.Series:
    """Labels in place of codes, as categories in the codes' order if every code has one.

    Otherwise the labels stand among the numbers, so that an age with 999 for "unknown" is refused
    as a covariate, and is neither taken for a number nor for a category.
    """
    present = sorted(codes.dropna().unique())
    if not any(code in labels for code in present):
        return codes
    shown = {code: labels.get(code, plain(code)) for code in present}
    values = pd.Series([*shown.values(), np.nan], dtype=object).to_numpy()
    series = pd.Series(values[pd.Index(present).get_indexer(codes)], codes.index)
    if all(code in labels for code in present):
        return series.astype(pd.CategoricalDtype(list(dict.fromkeys(shown.values()))))
    return series


def _number(value: Decimal) -> int | float:
    return int(value) if value == value.to_integral_value() else float(value)


def _parquet(path: Path) -> pd.DataFrame:
    _require("Parquet", "pyarrow", "fastparquet")
    frame = pd.read_parquet(path)
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "decimal":  # as databases export numbers
            frame[name] = frame[name].map(_number, na_action="ignore").infer_objects()
    kept = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(kept) if kept else frame


def _stata_by_pandas(path: Path) -> pd.DataFrame:
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        shown = pd.read_stata(path)
    for name in shown.select_dtypes("category"):
        pairs = dict(zip(frame[name], shown[name], strict=True))
        labels = {code: label for code, label in pairs.items() if isinstance(label, str)}
        frame[name] = _with_labels(frame[name], labels)
        if 0 in labels:
            frame.attrs.setdefault(ZERO_LABEL, {})[name] = [labels[0]]
    return frame


def _sas_catalog(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((each for each in beside if each.is_file()), None)


def _format_name(declared: str) -> str:
    """A SAS format without its width, as SEX from SEX8."""
    return declared.rstrip("0123456789.").upper()


def _declared_missing(codes: pd.Series, meta: "metadata_container") -> pd.Series:
    """The cells with a code for a missing value: SPSS's ranges, or the letters of the others."""
    is_missing = codes.isin(meta.missing_user_values.get(str(codes.name), []))
    for bounds in meta.missing_ranges.get(str(codes.name), []):
        if isinstance(bounds, dict):
            is_missing |= codes.between(bounds["lo"], bounds["hi"])
    return is_missing


def _by_readstat(
    kind: str, path: Path, encoding: str | None, dates: Container[str]
) -> pd.DataFrame:
    _require(kind, "pyreadstat")
    import pyreadstat

    readers: dict[str, Callable[..., tuple[pd.DataFrame, metadata_container]]] = {
        "Stata": partial(pyreadstat.read_dta, user_missing=True),
        "SPSS": partial(pyreadstat.read_sav, user_missing=True),
        "SAS": partial(pyreadstat.read_sas7bdat, user_missing=True),
        "SAS transport": pyreadstat.read_xport,
    }
    frame, meta = readers[kind](str(path), encoding=encoding, disable_datetime_conversion=True)
    labels = dict(meta.variable_value_labels)
    if kind.startswith("SAS") and (catalog := _sas_catalog(path)):
        formats = pyreadstat.read_sas7bcat(str(catalog), encoding=encoding)[1].value_labels
        by_name = {_format_name(name): meanings for name, meanings in formats.items()}
        for name, declared in meta.original_variable_types.items():
            labels[name] = by_name.get(_format_name(declared or ""), {})
    columns, zeros, gaps = {}, {}, {}
    for name in frame.columns:
        codes, meanings = frame[name], dict(labels.get(name, {}).items())
        is_missing = _declared_missing(codes, meta)
        if is_missing.any() and not codes.isna().any():
            gaps[name] = [str(meanings.get(x, plain(x))) for x in codes[is_missing].unique()]
        codes = codes.where(~is_missing).infer_objects()
        declared = meta.original_variable_types.get(name) or ""
        calendar = as_calendar(codes, kind, declared, folded(name) in dates)
        columns[name] = _with_labels(codes, meanings) if calendar is None else calendar
        if 0 in meanings:
            zeros[name] = [meanings[0]]
    frame = pd.DataFrame(columns)
    frame.attrs = {ZERO_LABEL: zeros, MISSING_LABELS: gaps}
    return frame


def _sas_by_pandas(kind: str, path: Path, encoding: str | None) -> pd.DataFrame:
    if kind == "SAS":
        return pd.read_sas(path, format="sas7bdat", encoding=encoding or "infer")
    frame = pd.read_sas(path, format="xport", encoding=encoding or "latin-1")
    return frame.replace(16.0**-65, 0.0)  # pandas reads a zero as the format's least number


def _frame(kind: str, path: Path, encoding: str | None, dates: Container[str]) -> pd.DataFrame:
    if kind == "Parquet":
        return _parquet(path)
    # pandas reads no SPSS, no SAS catalogs, and no Stata codes that share a label.
    if find_spec("pyreadstat") or kind == "SPSS" or (kind != "Stata" and _sas_catalog(path)):
        return _by_readstat(kind, path, encoding, dates)
    if kind == "Stata":
        return _stata_by_pandas(path)
    return _sas_by_pandas(kind, path, encoding)


def read(kind: str, path: Path, encoding: str | None, dates: Container[str]) -> pd.DataFrame:
    """The table, with its records numbered from 1 and empty text as missing.

    ``dates`` are the folded names of columns that are known to hold dates.
    """
    try:
        frame = _frame(kind, path, encoding, dates)
    except DataError:
        raise
    except Exception as error:  # each library has errors of its own
        raise DataError(
            f"The file is not a readable {kind} file ({str(error).strip()[:300]}). Save it again, "
            "or as CSV."
        ) from None
    names = column_names(list(frame.columns))
    renamed = {name: name_at(names, k) for k, name in enumerate(frame.columns)}
    frame.columns = pd.Index(renamed.values())
    for key in (ZERO_LABEL, MISSING_LABELS):
        if kept := frame.attrs.pop(key, None):
            frame.attrs[key] = {renamed.get(name, name): each for name, each in kept.items()}
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="record")
    for name in frame:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = frame[name].mask(frame[name] == "")
    return frame
