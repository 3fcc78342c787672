"""Regression of one cause's cumulative incidence."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

from phfit._errors import ModelError, warn
from phfit._types import Label
from phfit.data.arguments import with_named_columns
from phfit.data.options import DataOptions, data_options, with_keywords_of
from phfit.data.tables import Dataset, read_for_fitting
from phfit.fine_gray.estimation import fitted
from phfit.fitters.base import with_result
from phfit.fitters.inference import CurveFitter
from phfit.fitters.scoring import brier_score
from phfit.plotting import effects
from phfit.plotting.style import Colours, PlotOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FineGrayFitter(CurveFitter):
    """Fine and Gray's model, in which covariates act directly on the incidence of one cause.

    The incidence is 1 - exp(-baseline(t) exp(x b)), and exp(b) is called a subdistribution hazard
    ratio. The estimates and standard errors are those of ``crr`` in R's cmprsk, in time and memory
    that are linear in the rows. Censoring must not depend on the covariates.

    It predicts the incidence and the time lost, for its own cause alone. It takes counts, survey
    weights and clusters, but not delayed entry, intervals, unknown causes or changing covariates.

    Parameters
    ----------
    cause : label
        The cause to model. It may be left out if the data have only one.

    References
    ----------
    Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of a
    competing risk. Journal of the American Statistical Association 94, 496-509.

    Examples
    --------
    >>> import phfit
    >>> mgus2 = phfit.datasets.load_mgus2()
    >>> fit = phfit.FineGrayFitter(cause=1).fit(mgus2, hazard_formula="age + sex")
    >>> fit.summary[["estimate", "se", "ratio"]].round(4)
                         estimate      se   ratio
    parameter
    hazard[age, 1]        -0.0173  0.0057  0.9828
    hazard[sex[T.M], 1]   -0.2600  0.1857  0.7710
    >>> fit.confidence_bands([120], {"age": 70, "sex": "M"}).round(3)
       row   time  cause  estimate  lower  upper
    0    0  120.0      1     0.055  0.042  0.074
    """

    _file_name = "FineGrayFitter"
    _holds = ("fine_gray",)

    def __init__(self, cause: Label = None) -> None:
        self.cause = cause

    @with_keywords_of(DataOptions)
    def fit(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        **keywords: object,
    ) -> Self:
        """Fit the model, with the covariates in ``hazard_formula``, or those of ``fit(X, y)``.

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
        for name in ("formula", "cause_formula", "shared_effects"):
            if vars(options)[name] not in (None, False, "1"):
                raise ModelError(
                    f"Fine-Gray takes no {name}. Give the covariates in hazard_formula."
                )
        table, options = with_named_columns(df, options, x_as_formula=True)
        options = replace(
            options, formula=None, hazard_formula=options.hazard_formula or options.formula
        )
        dataset = read_for_fitting(table, options, has_likelihood=False)
        self._take(fitted(dataset, self.cause))
        for message in self.warnings_[len(dataset.data.notes) :]:
            warn(message)
        return self

    def score(self, df: object, y: object = None, **data_keywords: object) -> float:
        """Minus the mean of `phfit.brier_score` on a table, so that higher is better.

        The model has no likelihood, so this is not on the scale of a parametric fit's ``score``.
        """
        return -float(brier_score(self, df, None, y=y, **data_keywords).to_numpy().mean())

    def plot_forest(
        self, ax: "Axes | None" = None, *, color: Colours | None = None, label: str | None = None
    ) -> "Axes":
        """Draw the subdistribution hazard ratios with their 95% intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            On another fit's forest plot, effects of the same name share a row.
        color, label
            As for `plot`.

        Returns
        -------
        matplotlib Axes
        """
        if not len(table := self.summary):
            raise ModelError("This fit has no effects to draw. Give it a hazard_formula.")
        options, covariates = PlotOptions(color, label), self._fitted.covariates
        return effects.plot_forest(table, ax, options, covariates, "subdistribution ")


def fitted_fine_gray(dataset: Dataset, cause: Label) -> FineGrayFitter:
    """A fit to data that have been read. Its warnings are in ``warnings_``, and not raised."""
    return with_result(FineGrayFitter(cause), fitted(dataset, cause))
