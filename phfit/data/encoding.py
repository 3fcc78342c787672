"""Turning formulas into centred design matrices, the same way at fitting and at prediction."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._limits import MAX_COEFFICIENTS
from phfit._text import folded, listed
from phfit._types import Array
from phfit.data.formulas import columns_made_categorical, columns_read, refuse_idle_power
from phfit.io.columns import column, refuse_rows


def _variable(frame: pd.DataFrame, name: str) -> pd.Series:
    """A complete column, in a dtype that formulaic reads as intended."""
    series = column(frame, name, "the formula")
    remedy = "Fill them in or remove those rows; none is dropped unasked."
    missing = series.isna()
    if series.dtype.kind not in "biufmM":
        missing |= series.isin([v for v in series.dropna().unique() if not folded(v)])
    refuse_rows(series, missing.to_numpy(dtype=bool), "missing values", remedy)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories().reset_index(drop=True)
    if series.dtype.kind in "mM":
        raise DataError(f"Column {name!r} holds dates or time spans. Convert it to numbers.")
    if series.dtype.kind in "biuf":
        return pd.Series(series.to_numpy(dtype=float if series.dtype.kind == "f" else np.int64))
    values = pd.Series(series.to_numpy(dtype=object), dtype=object)
    if (inferred := values.infer_objects()).dtype.kind in "biuf":
        return inferred
    is_text = values.map(lambda value: isinstance(value, str)).to_numpy(dtype=bool)
    if is_text.any() and not is_text.all():
        remedy = "Correct them or remove those rows; for categories, make the whole column text."
        refuse_rows(series, is_text, "missing values or text among numbers", remedy)
    if (levels := values.nunique()) > MAX_COEFFICIENTS:
        raise DataError(
            f"Column {name!r} is text with {levels:,} different values, above the limit of "
            f"{MAX_COEFFICIENTS} coefficients. If it should be numeric, look for stray text."
        )
    return values


def _variables(frame: pd.DataFrame, names: tuple[str, ...], formula: str) -> dict[str, pd.Series]:
    """Whole numbers become floats, whose powers cannot wrap around; categories and flags do not."""
    values = {name: _variable(frame, name) for name in names}
    for name in set(names) - columns_made_categorical(formula):
        if values[name].dtype.kind in "iu" and not values[name].isin([0, 1]).all():
            values[name] = values[name].astype(float)
    return values


@dataclass(frozen=True)
class Encoding:
    """One formula, with all that it learned from the fitting data."""

    formula: str
    variables: tuple[str, ...]
    names: tuple[str, ...]
    means: Array
    categories: dict[str, list[Any]]
    transform_state: dict[str, Any]

    def _refuse_unseen(self, frame: pd.DataFrame) -> None:
        for factor, levels in self.categories.items():
            for name in self.variables:
                if factor == name or factor.replace("`", "").startswith(
                    (f"C({name})", f"C({name},")
                ):
                    series = column(frame, name, "the formula")
                    remedy = f"The categories in the fit are {listed(levels)}."
                    unseen = ~series.astype(object).isin(levels).to_numpy()
                    refuse_rows(series, unseen, "a category that the fit has not seen", remedy)

    def design(self, frame: pd.DataFrame) -> Array:
        """The design matrix of new rows, centred at the fitting data's means."""
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        present = {folded(name) for name in frame.columns}
        if absent := [name for name in self.variables if folded(name) not in present]:
            raise DataError(
                f"There is no column {listed(absent)}, which the fit's formula needs. The columns "
                f"found are {listed(frame.columns, 30) or 'none'}."
            )
        values = _variables(frame, self.variables, self.formula)
        self._refuse_unseen(frame)
        spec = ModelSpec(
            formula=self.formula,
            na_action="ignore",
            transform_state=self.transform_state,
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for factor, levels in self.categories.items()
            },
        )
        matrix, _ = _materialised(spec, values, frame, self.formula)
        if tuple(matrix.columns) != self.names:
            raise DataError(
                f"The formula {self.formula!r} gave the columns {listed(matrix.columns)}, where "
                f"the fit had {listed(self.names)}. Check that numbers have not become text."
            )
        return matrix.to_numpy() - self.means


def _materialised(
    spec: Any, values: dict[str, pd.Series], frame: pd.DataFrame, formula: str
) -> tuple[pd.DataFrame, Any]:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            table = pd.DataFrame(values, index=range(len(frame)))
            matrix = spec.get_model_matrix(table, context={})
    except Exception as error:  # a formula is the user's code, and may raise anything
        raise DataError(f"The formula {formula!r} could not be evaluated: {error}") from None
    result = pd.DataFrame(matrix).drop(columns="Intercept", errors="ignore").astype(float)
    for name in result:
        series = result[name].set_axis(frame.index)
        remedy = "Change the formula or remove those rows."
        refuse_rows(series, ~np.isfinite(series.to_numpy()), "values that are not finite", remedy)
    return result, matrix.model_spec


def _refuse_dependence(design: Array, sizes: Array, names: tuple[str, ...]) -> None:
    spread = np.abs(design).max(axis=0, initial=0)
    if (flat := np.flatnonzero(spread <= 1e-13 * sizes)).size:
        raise DataError(f"Column {names[flat[0]]!r} is constant, so it has no effect. Remove it.")
    triangle = np.asarray(np.linalg.qr(design / np.linalg.norm(design, axis=0), mode="r"))
    for k, name in enumerate(names):
        if k >= len(triangle) or abs(triangle[k, k]) < 1e-7:
            mix = np.linalg.lstsq(triangle[:, :k], triangle[:, k])[0]
            others = [names[i] for i in np.flatnonzero(np.abs(mix) > 1e-5)]
            raise DataError(
                f"Column {name!r} is collinear with {listed(others)}. Remove one of them."
            )


def _refuse_pooling(encoding: Encoding, frame: pd.DataFrame, design: Array) -> None:
    """A row must be encoded the same by itself as among others, or predictions would be wrong."""
    if not (design.size and re.search(r"[({]", encoding.formula)):
        return
    for row in np.unique([design[:, :20].argmin(axis=0), design[:, :20].argmax(axis=0)]):
        try:
            gaps = np.abs(encoding.design(frame.iloc[[row]])[0] - design[row])
        except DataError:  # such as the spread of one value
            gaps = np.full(design.shape[1], np.inf)
        if not (same := gaps <= 1e-6 * np.ptp(design, axis=0)).all():
            raise DataError(
                f"In the formula, {listed(np.array(encoding.names)[~same])} depends on the other "
                "rows, so it would change with the rows that are predicted. Use center() or "
                "scale(), or compute that column before fitting."
            )


def learn(formula: Any, frame: pd.DataFrame, weight: Array) -> tuple[Encoding, Array]:
    from formulaic import ModelSpec

    if not isinstance(formula, str) or "~" in formula.strip().removeprefix("~") or "|" in formula:
        raise DataError(
            f"A formula is text with covariates only, like 'age + sex'; got {formula!r}."
        )
    try:
        variables = columns_read(formula, frame.columns)
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise DataError(
            f"The formula {formula!r} could not be read: {reason[:200]} Name each column, and put "
            "backticks around a name with spaces or signs."
        ) from None
    refuse_idle_power(formula)
    values = _variables(frame, variables, formula)
    for name, series in values.items():
        levels = series.nunique()
        if levels == 1:
            raise DataError(f"Column {name!r} is constant, so it has no effect. Remove it.")
        is_factor = name in columns_made_categorical(formula) or series.dtype == "category"
        if is_factor and levels > MAX_COEFFICIENTS:
            raise DataError(
                f"Column {name!r} has more categories than the limit of {MAX_COEFFICIENTS}."
            )
    matrix, spec = _materialised(
        ModelSpec(formula=formula, na_action="ignore"), values, frame, formula
    )
    if matrix.shape[1] > MAX_COEFFICIENTS:
        raise DataError(
            f"The formula {formula!r} has more columns than the limit of {MAX_COEFFICIENTS}."
        )
    means, names = weight @ matrix.to_numpy() / weight.sum(), tuple(matrix.columns)
    design = matrix.to_numpy() - means
    _refuse_dependence(design, np.abs(means), names)
    categories = {
        factor: pd.Index(state["categories"]).tolist()
        for factor, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    encoding = Encoding(formula, variables, names, means, categories, spec.transform_state)
    _refuse_pooling(encoding, frame, design)
    return encoding, design
