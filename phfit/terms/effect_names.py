"""Effects in words: by column, against a stated level or for a stated step."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit.terms.base import ROLES
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear

REFERENCE = "reference"
RATIOS = ["ratio", "ratio_lower", "ratio_upper"]
_DOUBLING = {"log": math.log(2), "log2": 1.0, "log10": math.log10(2)}


class EffectName(NamedTuple):
    """A design column in words. Its ratio is shown for an increase of ``step``.

    For a category, ``reference`` is the level that the others are set against.
    """

    covariate: str
    change: str
    step: float = 1.0
    reference: str | None = None

    def __str__(self) -> str:
        against = "" if self.reference is None else f" against {self.reference}"
        return f"{self.covariate}: {self.change}{against}" if self.change else self.covariate


def covariate_name(factor: str) -> str:
    """A factor of a formula, without the marks that only say how to read it."""
    return re.sub(r"(?s)^C\((.+?)(,.*)?\)$", r"\1", factor).replace("`", "")


def _round_step(deviation: float) -> float:
    """A round number near a standard deviation. One a little under 1 may be of whole numbers."""
    if 0.25 <= deviation < 1:
        return 1.0
    power = 10.0 ** math.floor(math.log10(deviation))
    return power * next(
        k for k, below in ((1, 2), (2, 3.5), (5, 7), (10, 99)) if deviation < below * power
    )


def _of_number(factor: str, mean: float, deviation: float) -> EffectName:
    if call := re.fullmatch(r"(?:np\.)?(log|log2|log10)\((`[^`]+`|\w+)\)", factor):
        return EffectName(covariate_name(call[2]), "per doubling", _DOUBLING[call[1]])
    low = math.floor(mean)
    # This is the variance of a number that is always one of the two whole ones beside its mean.
    if math.isclose(deviation**2, (mean - low) * (low + 1 - mean), rel_tol=1e-8):
        return EffectName(covariate_name(factor), str(low + 1), 1.0, str(low))
    step = _round_step(deviation)
    if basis := re.fullmatch(r"(?s)(.+)\[(.+?)\]", factor):
        return EffectName(covariate_name(basis[1]), f"column {basis[2]}, per {step:,g}", step)
    return EffectName(covariate_name(factor), f"per {step:,.12g}", step)


def _of_levels(term: Linear) -> dict[str, EffectName]:
    """Each name that a level of a factor may have in a column's name."""
    found = {}
    for factor, levels in term.encoding.categories.items():
        coded = {f"{factor}[T.{level}]": str(level) for level in levels}
        left_out = [text for name, text in coded.items() if all(name not in n for n in term.names)]
        reference = left_out[0] if len(left_out) == 1 else None
        for name, text in coded.items():
            found[name] = EffectName(covariate_name(factor), text, 1.0, reference)
            found[f"{factor}[{text}]"] = EffectName(covariate_name(factor), text)
    return found


def _factors(name: str, known: list[str]) -> Iterator[str]:
    """The parts of an interaction. A level or a call may itself hold a colon."""
    while name:
        whole = [each for each in known if name == each or name.startswith(each + ":")]
        ends = (m.start() for m in re.finditer(":|$", name))
        closed = (name[:k] for k in ends if name[:k].count("(") == name[:k].count(")"))
        yield (part := max(whole, key=len) if whole else next(closed, name))
        name = name[len(part) + 1 :]


def _of_term(term: Linear) -> dict[str, EffectName]:
    moments = zip(term.encoding.means, np.linalg.norm(term.root, axis=0), strict=True)
    alone = {name: _of_number(name, *pair) for name, pair in zip(term.names, moments, strict=True)}
    levels, found = _of_levels(term), {}
    for name in term.names:
        parts = [
            levels.get(part) or alone.get(part) or EffectName(covariate_name(part), "per 1")
            for part in _factors(name, [*levels, *term.variables])
        ]
        found[name] = parts[0]
        if len(parts) > 1:
            found[name] = EffectName(
                " by ".join(part.covariate for part in parts),
                ", ".join(part.change for part in parts),
                math.prod(part.step for part in parts),
            )
    return found


def effect_names(covariates: Covariates | None, role: str) -> dict[str, EffectName]:
    """The plain columns that act on one thing, by their names in the design."""
    terms = () if covariates is None else covariates.terms
    plain = (term for term in terms if isinstance(term, Linear) and term.acts_on == role)
    return {name: words for term in plain for name, words in _of_term(term).items()}


def _parsed(row: str, names: dict[str, EffectName]) -> tuple[EffectName, str]:
    """The effect in a row such as hazard[age, 1], and its outcome, which is empty if shared."""
    inner = row.partition("[")[2].removesuffix("]")
    if known := [name for name in names if inner == name or inner.startswith(name + ", ")]:
        return names[name := max(known, key=len)], inner[len(name) + 2 :]
    name, _, outcome = inner.rpartition(", ") if ", " in inner else (inner, "", "")
    return EffectName(name, ""), outcome


def readable_effects(summary: pd.DataFrame, covariates: Covariates | None) -> pd.DataFrame:
    """A summary's ratios, each for its step, with the rows of one covariate together.

    Its columns are role, covariate, change, outcome, step, the ratio with its limits, p and
    status. A category with several other levels gains a row for its reference, with that status.
    """
    names = {role: effect_names(covariates, role) for role in ROLES}
    rows: dict[str, dict[str, object]] = {}
    has_ratio = summary["ratio"].notna() if "ratio" in summary else []
    for row, figures in summary.loc[has_ratio].iterrows():
        role = str(row).partition("[")[0]
        effect, outcome = _parsed(str(row), own := names.get(role, {}))
        head = {"role": role, "covariate": effect.covariate, "outcome": outcome}
        change = effect.change
        if effect.reference is not None:
            if sum(each.covariate == effect.covariate for each in own.values()) == 1:
                change += f" against {effect.reference}"
            else:
                first = {"change": effect.reference, "ratio": 1.0, "status": REFERENCE}
                rows.setdefault(f"{REFERENCE} of {head}", head | first)
        with np.errstate(over="ignore"):
            ratios = figures[RATIOS].astype(float) ** effect.step
            if "estimate" in figures:  # a ratio for one unit may have overflowed
                logs = figures[["estimate", "lower", "upper"]].to_numpy(float)
                ratios[:] = np.exp(effect.step * logs)
        rest = {"change": change, "step": effect.step, **figures.reindex(["p", "status"])}
        rows[str(row)] = head | ratios.to_dict() | rest
    columns = ["role", "covariate", "change", "outcome", "step", *RATIOS, "p", "status"]
    table = pd.DataFrame(list(rows.values()), list(rows), columns)
    return table.iloc[np.argsort(pd.factorize(table["covariate"])[0], kind="stable")]
