"""The nonparametric estimate of all causes' incidences."""

from dataclasses import replace
from typing import Self

import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit.data.arguments import with_named_columns
from phfit.data.options import FORMULAS, DataOptions, data_options, with_keywords_of
from phfit.data.stay_rows import FORWARD, Stays
from phfit.data.stays import StayColumns, read_stays
from phfit.data.tables import read_for_fitting
from phfit.fitters.inference import CurveFitter
from phfit.fitters.scoring import brier_score
from phfit.fitters.states import StateFitter
from phfit.nonparametric.contrasts import groupings_in
from phfit.nonparametric.estimate import StepEstimate
from phfit.nonparametric.reference import AALEN_JOHANSEN, exhausted_warning
from phfit.nonparametric.result import StepsResult
from phfit.stays.counts import Counts
from phfit.stays.steps import StayStepsResult, beginning_note, estimate_warnings


def _refuse_formulas(options: DataOptions) -> None:
    if any(options.given().get(name, "1") != "1" for name in (*FORMULAS, "shared_effects")):
        raise DataError("Aalen-Johansen takes no formula. Fit each group by itself.")


class AalenJohansenFitter(CurveFitter, StateFitter):
    """The Aalen-Johansen estimator, for all causes at once.

    It is exact with tied times, delayed entry and frequency weights. Its standard errors are of
    Greenwood's type or, with ``robust=True`` or ``cluster_col``, the infinitesimal jackknife's. Its
    limits are symmetric on the logit scale. Past the last time, the curves keep their last value,
    with a warning if some units were left.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.AalenJohansenFitter().fit(phfit.datasets.load_vhf())
    >>> fit.predict_survival_function([630]).round(3)
           survival
    time
    630.0     0.119
    """

    _file_name = "AalenJohansenFitter"
    _holds = ("aalen_johansen", "aalen_johansen_stays")

    @with_keywords_of(DataOptions)
    def fit(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        **keywords: object,
    ) -> Self:
        """Estimate the curves, from data without intervals, unknown causes or formulas.

        Parameters
        ----------
        df : DataFrame
            A pandas or polars table. It is never changed.
        **data_keywords

        Returns
        -------
        self
        """
        options = data_options(duration_col, event_col, **keywords)
        _refuse_formulas(options)
        table, options = with_named_columns(df, options, x_as_formula=True)
        if options.formula not in (None, "1"):
            warn(
                f"Aalen-Johansen has no covariates, so it ignores X ({options.formula:.200}). If "
                "that is meant, pass formula='1'.",
                DataWarning,
            )
        options = replace(options, formula=None)
        data, _, options, frame = read_for_fitting(table, options, has_likelihood=False)
        if not data.is_complete:
            raise DataError(
                "Aalen-Johansen does not apply to intervals or unknown causes. For such data, "
                "phfit.compare and a parametric fit's plot show the nonparametric MLE."
            )
        steps = StepEstimate.of(data)
        for note in (exhausted := exhausted_warning(steps.estimate)):
            warn(note, DataWarning)
        head = AALEN_JOHANSEN, steps.description, options, [*data.notes, *exhausted]
        groupings = groupings_in(frame, (options.duration_col, options.event_col))
        self._take(StepsResult(*head, [], None, None, steps, groupings))
        return self

    def fit_paths(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        *,
        from_col: object = "from_state",
        entered_col: object = None,
        **keywords: object,
    ) -> Self:
        """Estimate the chance of each state from observed stays, with no model.

        The errors are the infinitesimal jackknife's, by unit or cluster, as in R's ``survfit``.
        Units begin in the states of those at risk at the first move.
        Predictions from a later time, and first passage to a state that can be entered twice,
        assume that the future depends on the current state and the time alone.

        Parameters
        ----------
        df, duration_col, event_col, from_col, entered_col, **keywords
            As for `AutoFitter.fit_paths`, without formulas.

        Returns
        -------
        self

        Examples
        --------
        >>> import pandas as pd, phfit
        >>> stays = pd.DataFrame(
        ...     [(1, "well", 2, "ill"), (1, "ill", 3, "dead"), (2, "well", 6, "censored")],
        ...     columns=["id", "from_state", "time", "cause"],
        ... )
        >>> phfit.AalenJohansenFitter().fit_paths(stays).predict_state_probabilities([3, 5])
        state  dead  ill  well
        time
        3.0     0.0  0.5   0.5
        5.0     0.5  0.0   0.5
        """
        _refuse_formulas(options := data_options(duration_col, event_col, **keywords))
        stays, _, options, frame = read_stays(
            df, options, StayColumns(from_col, entered_col), FORWARD
        )
        stays = stays.in_population()
        assert isinstance(stays, Stays)
        counts = Counts.of(stays.running)
        for note in (doubts := estimate_warnings(stays.running, counts)):
            warn(note, DataWarning)
        head = AALEN_JOHANSEN, stays.described(), options, [*stays.notes, *doubts]
        notes = [beginning_note(stays, counts.initial)]
        groupings = groupings_in(frame, (options.duration_col, options.event_col, options.id_col))
        self._take(StayStepsResult(*head, notes, None, None, counts, stays, groupings))
        return self

    def _at_steps(self, errors: bool) -> pd.DataFrame:
        if isinstance(result := self._fitted, StayStepsResult):
            table = self.confidence_bands(result.counts.times)
            wide = table.pivot(index="time", columns="cause", values="se" if errors else "estimate")
            return wide[self.causes_]
        assert isinstance(result, StepsResult)
        found, causes = result.steps.estimate, pd.Index(self.causes_, name="cause")
        values = result.steps.errors if errors else found.incidence
        return pd.DataFrame(values, pd.Index(found.times, name="time"), causes, copy=True)

    @property
    def cumulative_incidence_(self) -> pd.DataFrame:
        """The incidences at each distinct time in the data."""
        return self._at_steps(errors=False)

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._at_steps(errors=True)

    def score(self, df: object, y: object = None, **data_keywords: object) -> float:
        """Minus the mean of `phfit.brier_score` on a table, so that higher is better.

        Steps have no likelihood on new rows, so this is not on the scale of the other fitters'
        ``score``. To compare with those, use `phfit.brier_score` for all.
        """
        return -float(brier_score(self, df, None, y=y, **data_keywords).to_numpy().mean())
