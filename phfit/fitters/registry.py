"""The one list of fitters, which serves `load` and the command line."""

import inspect
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar, overload

from phfit._errors import DataError, ModelError
from phfit._files import FilePath
from phfit._text import listed
from phfit.fitters.aalen_johansen import AalenJohansenFitter
from phfit.fitters.auto import AutoFitter
from phfit.fitters.base import Fitter, built, file_name, with_result
from phfit.fitters.fine_gray import FineGrayFitter
from phfit.fitters.independent import IndependentRisksFitter
from phfit.fitters.multi_state import MultiStateFitter
from phfit.fitters.parametric import ParametricFitter
from phfit.fitters.phase_type import CanonicalFitter, CoxianFitter
from phfit.fitters.semi_markov import SemiMarkovFitter
from phfit.hazards.independent_family import IndependentFamily
from phfit.hazards.spline import SplineFamily
from phfit.models.family import CoreFamily
from phfit.models.sojourns import SOJOURNS
from phfit.persistence import files
from phfit.phase_type.family import CoxianFamily
from phfit.semi_markov.family import SemiMarkovFamily

AnyFitter = ParametricFitter | AalenJohansenFitter | FineGrayFitter | MultiStateFitter
Kind = TypeVar("Kind", bound=Fitter)


class Entry(NamedTuple):
    """A fitter, the families that its files may hold, and its settings by command-line name."""

    fitter: type[AnyFitter]
    families: Sequence[type[CoreFamily]]
    models: Mapping[str, Mapping[str, object]]


REGISTRY = [
    Entry(
        AutoFitter, [SplineFamily, IndependentFamily, CoxianFamily, SemiMarkovFamily], {"auto": {}}
    ),
    Entry(CoxianFitter, [CoxianFamily], {"coxian": {}}),
    Entry(CanonicalFitter, [CoxianFamily], {"canonical": {}}),
    Entry(
        SemiMarkovFitter,
        [SemiMarkovFamily],
        {"semi_markov": {}} | {name: {"sojourn": name} for name in SOJOURNS},
    ),
    Entry(IndependentRisksFitter, [IndependentFamily], {"independent": {}}),
    Entry(AalenJohansenFitter, [], {"aalen_johansen": {}}),
    Entry(FineGrayFitter, [], {"fine_gray": {}}),
    Entry(MultiStateFitter, [], {}),
]


def fitter_named(text: str, offered: Mapping[str, object]) -> AnyFitter:
    """The fitter for a name such as ``coxian:3``, with those ``offered`` settings that it takes.

    What follows the first colon is the fitter's first argument, and a final ``+cure`` adds cure.
    """
    word = text.lower().replace("-", "_")
    name, _, argument = word.removesuffix("+cure").partition(":")
    if name == "fine_gray":  # its argument is a label
        argument = text[len(name) + 1 :][: len(argument)]
    entry = next((entry for entry in REGISTRY if name in entry.models), None)
    if entry is None:
        names = listed((name for entry in REGISTRY for name in entry.models), 30)
        raise ModelError(f"There is no model {text!r}. Give one of {names}, as in coxian:3.")
    known = inspect.signature(entry.fitter).parameters
    settings = {key: value for key, value in offered.items() if key in known}
    if word.endswith("+cure") or offered.get("cure"):
        if "cure" not in known:
            raise ModelError(f"The model {name!r} has no setting for cure.")
        settings["cure"] = True
    if argument and known:
        settings[next(iter(known))] = int(argument) if argument.isdecimal() else argument
    return built(entry.fitter, settings | dict(entry.models[name]))


@overload
def load(path: FilePath) -> AnyFitter: ...


@overload
def load(path: FilePath, kind: type[Kind]) -> Kind: ...


def load(path: FilePath, kind: type[Fitter] = Fitter) -> Fitter:
    """Read a fit written by a fitter's ``save``. No code in the file is ever run.

    Parameters
    ----------
    path : path
    kind : class, optional
        The class of fitter that the file must hold, which also tells editors what is returned.

    Returns
    -------
    fitter
        With identical predictions, summaries and bands.

    Raises
    ------
    DataError
        If the file is damaged, or has a newer format than this release knows.

    Examples
    --------
    >>> import phfit
    >>> path = phfit.CoxianFitter(2).fit(phfit.datasets.load_vhf()).save("vhf.json")
    >>> phfit.load(path)
    CoxianFitter(n_phases=2)
    """
    entries = {file_name(entry.fitter): entry for entry in REGISTRY}
    with files.opened(path) as content:
        entry = entries[content.text("fitter", entries)]
        fitter = built(entry.fitter, files.settings_in(content))
        result = files.result_in(content, {family.kind: family for family in entry.families})
        with_result(fitter, result)
    if not isinstance(fitter, kind):
        raise DataError(f"{path} holds a {type(fitter).__name__}, not a {kind.__name__}.")
    return fitter
