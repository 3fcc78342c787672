"""The frozen step from format 2, which had three formulas and a design for each, to format 3."""

from typing import Any

_ROLES = ("time", "odds", "hazard")


def _join_designs(holder: dict[str, Any]) -> None:
    parts = [part for role in _ROLES if (part := holder.pop(f"{role}_design", None)) is not None]
    holder["design"] = [[x for own in row for x in own] for row in zip(*parts, strict=True)] or None


def upgraded(content: Any) -> Any:
    """The content of a file of format 2, in format 3."""
    content["data"]["survey_scale"] = None
    if content["kind"] == "aalen_johansen":
        head = {"title": "Aalen-Johansen", "keywords": {}, "warnings": [], "notes": []}
        return head | dict.fromkeys(("covariates", "statistics", "rows")) | content
    if content["kind"] == "paths":
        return content | {"covariates": None}
    content.setdefault("units", None)
    for component in content["components"]:
        component["edges"] = None
    if (covariates := content["covariates"]) is not None:
        for role in _ROLES:
            formula = covariates[role] | {"acts_on": role}
            covariates[role] = formula if formula["columns"] else None
        covariates["terms"] = []
    for key in ("population", "rows"):
        if content[key] is not None:
            _join_designs(content[key])
    return content
