"""Fine and Gray's ratios, to set beside a model's cause-specific ones."""

from typing import NamedTuple

import pandas as pd

from phfit._errors import DataError, ModelError
from phfit.fitters.fine_gray import fitted_fine_gray
from phfit.report.compared import ComparedModel
from phfit.report.wording import Wording


class FineGrayRatios(NamedTuple):
    """The summaries of every cause's fit in one table, and what there is to say about them."""

    summary: pd.DataFrame | None
    remarks: list[str]


def beside_fine_gray(model: ComparedModel | None, wording: Wording) -> FineGrayRatios:
    """Fits with the same covariates. With one cause they would only repeat Cox's."""
    if model is None or not model.has_plain_terms or len(model.dataset.data.causes) < 2:
        return FineGrayRatios(None, [])
    dataset, summaries, remarks = model.dataset, [], []
    if dataset.options.shared_effects:
        return FineGrayRatios(None, ["Fine-Gray ratios cannot be shared between causes."])
    for cause in dataset.data.causes:
        try:
            fit = fitted_fine_gray(dataset, cause)
        except (DataError, ModelError) as error:
            remarks.append(f"There are no Fine-Gray ratios. {error}")
            continue
        summaries.append(fit.summary)
        own = fit.warnings_[len(dataset.data.notes) :]
        remarks += [f"Fine-Gray, for {wording.in_sentence(cause)}: {message}" for message in own]
    return FineGrayRatios(pd.concat(summaries) if summaries else None, [*dict.fromkeys(remarks)])
