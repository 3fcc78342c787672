"""Turning formulas into centred design matrices, the same way at fitting and at prediction."""

import ast
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning
from phfit._limits import MAX_COEFFICIENTS
from phfit._text import counted, folded, listed
from phfit._types import Array, Label
from phfit.io.columns import ARRAY_WIDTH, refuse_rows, with_numbered_names
from phfit.terms.formula_sizes import refuse_huge_numbers, refuse_too_many_columns, size_arguments
from phfit.terms.formulas import check_names, columns_read, with_names_quoted
from phfit.terms.parsing import function_of, parse, random_state_kept
from phfit.terms.splines import continued_b_spline
from phfit.terms.variables import (
    check_variables,
    factors_of_columns,
    read_variables,
    refuse_shared_columns,
)

if TYPE_CHECKING:
    from formulaic import ModelSpec

# formulaic 1.2.2 computes exp10(x) as x**10, and the fits in format 1 files were made with that.
_FUNCTIONS = {"exp10": lambda x: np.power(10.0, x)}
_LEGACY_FUNCTIONS = {"exp10": lambda x: np.power(x, 10)}


@dataclass(frozen=True)
class Encoding:
    """One formula, with all that it learned from the fitting data.

    With ``legacy_exp10``, ``exp10(x)`` is x**10, as it was when the formula was fitted. ``orders``
    has the levels of ordered categoricals, and ``array_width`` the columns of a fitted array.
    """

    formula: str
    variables: tuple[str, ...]
    names: tuple[str, ...]
    means: Array
    categories: dict[str, list[Label]]
    transform_state: dict[str, object]
    legacy_exp10: bool = False
    orders: dict[str, list[Label]] = field(default_factory=dict)
    array_width: int | None = None

    def _categoricals(self) -> dict[str, pd.CategoricalDtype]:
        found = {
            name: pd.CategoricalDtype(pd.Index(self.categories[factor], tupleize_cols=False))
            for factor, name in factors_of_columns(self.formula).items()
            if factor in self.categories
        }
        return found | {name: pd.CategoricalDtype(x, True) for name, x in self.orders.items()}

    def _refuse_other_width(self, frame: pd.DataFrame) -> None:
        width = frame.attrs.get(ARRAY_WIDTH)
        if self.array_width and width not in (None, self.array_width, len(self.variables)):
            raise DataError(
                f"X has {counted(width, 'column')}, and the fitted array had {self.array_width}. "
                "An array's columns are known by their places, so give the same ones."
            )

    def design(self, frame: pd.DataFrame) -> Array:
        """The design matrix of new rows, centred at the fitting data's means."""
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        if all(re.fullmatch(r"x\d+", name) for name in self.variables):
            frame = with_numbered_names(frame)
        self._refuse_other_width(frame)
        present = {folded(name) for name in frame.columns}
        if absent := [name for name in self.variables if folded(name) not in present]:
            raise DataError(
                f"There is no column {listed(absent)}, which the fit's formula needs. The columns "
                f"found are {listed(frame.columns, 30) or 'none'}."
            )
        refuse_shared_columns(frame, self.variables)
        values = read_variables(frame, self.variables, self.formula, self._categoricals())
        spec = ModelSpec(
            formula=parse(self.formula).formula,
            na_action="ignore",
            output="numpy",
            transform_state=self.transform_state,
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for factor, levels in self.categories.items()
            },
        )
        matrix, names, _ = _materialised(spec, values, frame, self.formula, self.legacy_exp10)
        if "Intercept" in names and "Intercept" not in self.names:  # format 1 left it out
            matrix = np.delete(matrix, names.index("Intercept"), axis=1)
            names = tuple(name for name in names if name != "Intercept")
        if names != self.names:
            raise DataError(
                f"The formula {self.formula!r} gave the columns {listed(names)}, where "
                f"the fit had {listed(self.names)}. Check that numbers have not become text."
            )
        return matrix - self.means


def _level_counts(spec: "ModelSpec", formula: str, context: dict[str, object]) -> dict[str, int]:
    """The number of levels of each categorical factor, found without encoding any."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    counts, scope = {}, LayeredMapping(LayeredMapping(context, name="data"), TRANSFORMS)
    for factor in parse(formula).factors:
        if factor.text in spec.encoder_state:
            counts[factor.text] = len(spec.encoder_state[factor.text][1]["categories"])
        elif not size_arguments(factor):
            if factor.is_column:
                value = context[factor.text]
            else:
                value = stateful_eval(factor.text, scope, None, None, spec)
            if np.ndim(cells := np.asarray(value)) == 1 and (
                function_of(factor.code) == "C"
                or cells.dtype.kind in "OUS"
                or (isinstance(value, pd.Series) and value.dtype == "category")
            ):
                counts[factor.text] = len(pd.unique(cells))
    return counts


def _materialised(
    spec: "ModelSpec",
    values: dict[str, pd.Series],
    frame: pd.DataFrame,
    formula: str,
    legacy_exp10: bool = False,
) -> tuple[Array, tuple[str, ...], "ModelSpec"]:
    """The matrix without its intercept, its columns' names, and what formulaic learned."""
    from formulaic.errors import DataMismatchWarning

    functions = {"bs": continued_b_spline(), **(_LEGACY_FUNCTIONS if legacy_exp10 else _FUNCTIONS)}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"), random_state_kept(formula):
            warnings.simplefilter("error", DataMismatchWarning)
            refuse_too_many_columns(formula, _level_counts(spec, formula, {**functions, **values}))
            table = pd.DataFrame(values, index=range(len(frame)))
            result = spec.get_model_matrix(table, context=functions)
            matrix = np.asfortranarray(result, dtype=float)
    except (DataError, DataWarning):
        raise
    except Exception as error:  # a formula is the user's code, and may raise anything
        raise DataError(f"The formula {formula!r} could not be evaluated: {error}") from None
    learned = cast("ModelSpec", result.model_spec)
    names = tuple(learned.column_names)
    if names and not parse(formula).terms[0]:  # the intercept comes first, and has no factors
        matrix, names = matrix[:, 1:], names[1:]
    for k in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        series = pd.Series(matrix[:, k], frame.index, name=names[k])
        remedy = "Change the formula or remove those rows."
        refuse_rows(series, ~np.isfinite(matrix[:, k]), "values that are not finite", remedy)
    return matrix, names, learned


def _centred_splines(formula: str) -> dict[str, object]:
    """The starting state that centres each natural or cyclic spline that is a term by itself.

    Its basis sums to 1, which the baseline supplies. Centred, it has ``df`` columns, as in R's ns.
    """
    calls = (term[0].code for term in parse(formula).terms if len(term) == 1)
    return {
        ast.unparse(call): {"constraints": "center"}
        for call in calls
        if isinstance(call, ast.Call)
        and function_of(call) in ("cr", "cs", "cc")
        and all(keyword.arg != "constraints" for keyword in call.keywords)
    }


def _refuse_lost_columns(names: tuple[str, ...], categories: dict[str, list[Label]]) -> None:
    """formulaic keeps columns by their names, and takes those that begin with __ for its own."""
    for factor, levels in categories.items():
        texts = Counter(map(str, levels))
        if odd := [text for text, count in texts.items() if count > 1 or text.startswith("__")]:
            raise DataError(
                f"In {factor!r}, the category {odd[0]!r} is spelt like another or begins with two "
                "underscores, so it cannot have a column of its own. Rename it."
            )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"The formula gives two columns the name {twice[0]!r}. Rename the column.")


def _refuse_dependence(design: Array, sizes: Array, names: tuple[str, ...]) -> None:
    """``sizes`` are the columns' means, which centring has removed."""
    ranges = np.abs(design).max(axis=0, initial=0)
    if (flat := np.flatnonzero(ranges <= 1e-13 * sizes)).size:
        raise DataError(f"Column {names[flat[0]]!r} is constant, so it has no effect. Remove it.")
    triangle = np.asarray(np.linalg.qr(design / np.linalg.norm(design, axis=0), mode="r"))
    for k, name in enumerate(names):
        # A power or a product of a year is all but a line in it, and is known to the last digits.
        is_far_product = ("*" in name or ":" in name) and sizes[k] > ranges[k]
        least = max(1e-11, 1e-13 * sizes[k] / ranges[k]) if is_far_product else 1e-7
        if k >= len(triangle) or abs(triangle[k, k]) < least:
            mix = np.linalg.lstsq(triangle[:, :k], triangle[:, k])[0]
            others = [names[i] for i in np.flatnonzero(np.abs(mix) > 1e-5)]
            remedy = ", or use center() on a column that is far from 0" if is_far_product else ""
            raise DataError(
                f"Column {name!r} is collinear with {listed(others)}. Remove one of them{remedy}."
            )


def _refuse_pooling(encoding: Encoding, frame: pd.DataFrame, design: Array) -> None:
    """A row must be encoded the same by itself as among others, or predictions would be wrong."""
    if not (design.size and re.search(r"[({]", encoding.formula)):
        return
    for row in np.unique([design[:, :20].argmin(axis=0), design[:, :20].argmax(axis=0)]):
        try:
            gaps = np.abs(encoding.design(frame.iloc[[row]])[0] - design[row])
        except DataError:  # such as the standard deviation of one value
            gaps = np.full(design.shape[1], np.inf)
        if not (same := gaps <= 1e-6 * np.ptp(design, axis=0)).all():
            raise DataError(
                f"In the formula, {listed(np.array(encoding.names)[~same])} depends on the other "
                "rows, so it would change with the rows that are predicted. Use center() or "
                "scale(), or compute that column before fitting."
            )


def learn(formula: object, frame: pd.DataFrame, weight: Array) -> tuple[Encoding, Array]:
    """A formula's encoding, and the design matrix of the rows from which it was learned."""
    from formulaic import ModelSpec

    if not isinstance(formula, str):
        raise DataError(
            f"A formula is text with covariates only, like 'age + sex'; got {formula!r:.200}."
        )
    formula = with_names_quoted(formula, frame.columns)
    parsed = parse(formula)
    for factor in parsed.factors:
        refuse_huge_numbers(factor)
    variables = columns_read(formula, frame.columns)
    check_names(formula, variables)
    refuse_shared_columns(frame, variables)
    values = read_variables(frame, variables, formula)
    check_variables(values, formula)
    spec = ModelSpec(
        formula=parsed.formula,
        na_action="ignore",
        output="numpy",
        transform_state=_centred_splines(formula),
    )
    matrix, names, spec = _materialised(spec, values, frame, formula)
    if len(names) > MAX_COEFFICIENTS:
        raise DataError(
            f"The formula {formula!r} has more columns than the limit of {MAX_COEFFICIENTS}."
        )
    categories = {
        factor: pd.Index(state["categories"]).tolist()
        for factor, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    _refuse_lost_columns(names, categories)
    means = weight @ matrix / weight.sum()
    design = matrix - means
    _refuse_dependence(design, np.abs(means), names)
    encoding = Encoding(
        formula,
        variables,
        names,
        means,
        categories,
        spec.transform_state,
        orders={
            name: series.cat.categories.tolist()
            for name, series in values.items()
            if series.dtype == "category" and series.cat.ordered
        },
        array_width=frame.attrs.get(ARRAY_WIDTH),
    )
    _refuse_pooling(encoding, frame, design)
    return encoding, design
