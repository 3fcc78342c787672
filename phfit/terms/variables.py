"""A formula's columns, complete and in the dtypes that formulaic reads as intended."""

import ast
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._limits import MAX_COEFFICIENTS
from phfit._text import folded, listed, plain
from phfit.io.columns import column, column_name, refuse_rows
from phfit.terms.parsing import Factor, function_of, parse

_FEW_CODES = 10
_STAGE = re.compile(r"\d( ?[A-Za-z]{1,2}\d?|\+)?")
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.LShift, ast.RShift)
_DATES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")


def _are_stages(levels: Iterable[object]) -> bool:
    return all(_STAGE.fullmatch(str(plain(level))) for level in levels)


def _from_objects(series: pd.Series, is_declared: bool) -> pd.Series:
    values = pd.Series(series.to_numpy(dtype=object), dtype=object)
    if (inferred := values.infer_objects()).dtype.kind in "biuf":
        return inferred
    kinds = set(map(type, values))
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        return values.astype(float)
    if len(kinds) > 1 and not (is_text := np.array([isinstance(v, str) for v in values])).all():
        if not (is_declared or _are_stages(values.unique())):
            remedy = f"Correct them or remove those rows; for categories, write C({series.name})."
            refuse_rows(series, is_text, "missing values or text among numbers", remedy)
        if is_text.any():
            values = values.map(lambda value: str(plain(value)))
    if (levels := values.nunique()) > MAX_COEFFICIENTS:
        raise DataError(
            f"Column {series.name!r} is text with {levels:,} different values, above the limit of "
            f"{MAX_COEFFICIENTS} coefficients. If it should be numeric, look for stray text."
        )
    return values


def _complete(frame: pd.DataFrame, name: str) -> pd.Series:
    series = column(frame, name, "the formula")
    missing = series.isna()
    if series.dtype.kind not in "biufmM":
        try:
            missing |= series.isin([v for v in series.dropna().unique() if not folded(v)])
        except (TypeError, NotImplementedError):
            raise DataError(f"Column {name!r} must hold one plain value in each row.") from None
    remedy = "Fill them in or remove those rows; none is dropped unasked."
    refuse_rows(series, missing.to_numpy(dtype=bool), "missing values", remedy)
    return series


def _as_fitted(series: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    """New rows' values as the fit's categories, which may be written otherwise, as 2 for '2'."""
    codes, found = pd.factorize(series)
    levels = dtype.categories.tolist()
    equal = {level: k for k, level in enumerate(levels)}
    spelt = {str(plain(level)): k for k, level in enumerate(levels)}
    places = np.array([equal.get(x, spelt.get(str(plain(x)), -1)) for x in found], int)[codes]
    remedy = f"The categories in the fit are {listed(levels)}."
    refuse_rows(series, places < 0, "a category that the fit has not seen", remedy)
    return pd.Series(pd.Categorical.from_codes(places, dtype=dtype), name=series.name)


def _stands_for_numbers(series: pd.Series) -> bool:
    levels = series.cat.categories
    return levels.dtype.kind in "iuf" and (levels.is_monotonic_increasing or not series.cat.ordered)


def _typed(series: pd.Series, is_declared: bool) -> pd.Series:
    name = series.name
    if series.dtype.kind in "mM":
        raise DataError(f"Column {name!r} holds dates or time spans. Convert it to numbers.")
    if series.dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Convert it to real ones.")
    if series.dtype.kind == "u" and series.max() >= 2**63:
        return pd.Series(series.to_numpy(dtype=np.uint64))
    if series.dtype.kind in "biuf":
        return pd.Series(series.to_numpy(dtype=float if series.dtype.kind == "f" else np.int64))
    return _from_objects(series, is_declared)


def _operator(node: ast.AST) -> ast.AST | None:
    return node.op if isinstance(node, ast.BinOp | ast.UnaryOp) else None


def _made_categorical(formula: str) -> set[str]:
    factors = parse(formula).factors
    return {n for f in factors for c in f.nodes() if function_of(c) == "C" for n in f.names(c)}


def factors_of_columns(formula: str) -> dict[str, str]:
    """The factors that are a column as it stands, alone or within C(), and that column's name."""
    found = {}
    for factor in parse(formula).factors:
        code = factor.code
        if isinstance(code, ast.Call) and function_of(code) == "C" and code.args:
            code = code.args[0]
        if (isinstance(code, ast.Name) or function_of(code) == "Q") and factor.names(code):
            found[factor.text] = min(factor.names(code))
    return found


def _declared(formula: str) -> set[str]:
    """The columns whose own values C() makes the categories."""
    whole = factors_of_columns(formula)
    factors = (f for f in parse(formula).factors if function_of(f.code) == "C")
    return {whole[factor.text] for factor in factors if factor.text in whole}


def _operands(factors: list[Factor], operators: tuple[type, ...]) -> set[str]:
    """The columns that these operators work on, other than through a comparison."""
    found = set()
    for factor in factors:
        pending = [node for node in factor.nodes() if isinstance(_operator(node), operators)]
        while pending:
            node = pending.pop()
            if isinstance(node, ast.Name) or function_of(node) == "Q":
                found |= factor.names(node)
            elif not isinstance(node, ast.Compare):
                pending.extend(ast.iter_child_nodes(node))
    return found


def read_variables(
    frame: pd.DataFrame,
    names: tuple[str, ...],
    formula: str,
    fitted: Mapping[str, pd.CategoricalDtype] | None = None,
) -> dict[str, pd.Series]:
    """The columns, with the categories that were ``fitted`` if the rows are new.

    Whole numbers become floats, whose powers cannot wrap around; categories and flags do not.
    """
    values, declared = {}, _declared(formula)
    whole = set(factors_of_columns(formula).values())
    for name in names:
        series = _complete(frame, name)
        if fitted and name in fitted:
            series = _as_fitted(series, fitted[name])
        if isinstance(series.dtype, pd.CategoricalDtype):
            # A fit has learned the order of what C() declares, so new rows need not carry it.
            is_category = name in whole and (fitted is None or name not in declared)
            if is_category or not _stands_for_numbers(series):
                is_learned = name in whole and fitted is None
                series = series.cat.remove_unused_categories() if is_learned else series
                values[name] = series.reset_index(drop=True)
                continue
            series = series.astype(series.cat.categories.dtype)
        values[name] = _typed(series, name in declared)
    factors = parse(formula).factors
    numeric = [factor for factor in factors if function_of(factor.code) != "C"]
    categorical = _made_categorical(formula) - _operands(numeric, (ast.Pow,))
    flags, multiplied = _operands(factors, _BITWISE), _operands(factors, (ast.Mult, ast.Mod))
    for name, series in values.items():
        if series.dtype.kind in "biu" and name not in categorical:
            values[name] = series.astype(np.int64 if name in flags else float)
        if series.dtype == object and name in multiplied:
            raise DataError(f"The formula does arithmetic on column {name!r}, which holds text.")
    return values


def refuse_shared_columns(frame: pd.DataFrame, names: tuple[str, ...]) -> None:
    """Names are matched without letter case, so that one column could stand in for two."""
    found: dict[object, str] = {}
    for name in names:
        other = found.setdefault(column_name(frame, name, "the formula"), name)
        if other != name:
            raise DataError(
                f"The formula needs both {other!r} and {name!r}, and the table has one column for "
                "the two. Add the other, or spell them alike."
            )


def check_variables(values: dict[str, pd.Series], formula: str) -> None:
    """Refuse a column that cannot be fitted, and announce one that became categories by chance."""
    declared = _declared(formula)
    bare = {factor.text for factor in parse(formula).factors if factor.is_column}
    for name, series in values.items():
        levels = pd.Series(series.unique())
        if len(levels) == 1:
            raise DataError(f"Column {name!r} is constant, so it has no effect. Remove it.")
        if (name in declared or series.dtype == "category") and len(levels) > MAX_COEFFICIENTS:
            raise DataError(
                f"Column {name!r} has more categories than the limit of {MAX_COEFFICIENTS}."
            )
        if series.dtype == object and name in bare and (meaning := _other_meaning(levels)):
            warn(
                f"Column {name!r} holds {meaning}, such as {listed(levels[:3])}, and was read as "
                f"{len(levels)} categories. Convert it to numbers, or else write C({name}).",
                DataWarning,
            )


def _other_meaning(levels: pd.Series) -> str | None:
    kind = pd.api.types.infer_dtype(levels)
    if kind in _DATES:
        return "dates or time spans"
    if kind != "string":
        return None
    if levels.str.fullmatch(r"\d{4}-\d\d-\d\d.*|\d\d?[/.]\d\d?[/.]\d{4}").all():
        return "dates as text"
    numbers = pd.to_numeric(levels.str.replace(",", "."), errors="coerce")
    if len(levels) > 2 and numbers.notna().all():
        are_codes = len(levels) <= _FEW_CODES and (numbers % 1 == 0).all()
        return None if are_codes else "numbers as text"
    return "mostly numbers, as text" if numbers.count() > _FEW_CODES else None
