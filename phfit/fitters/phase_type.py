"""The two EM fitters of Coxian models."""

from functools import partial
from typing import ClassVar

from phfit._errors import ModelError
from phfit._limits import MAX_FITTED_PHASES, whole_number
from phfit._text import counted
from phfit._types import Label, Seed
from phfit.data.likelihood_terms import Terms, likelihood_terms
from phfit.data.observations import Observations
from phfit.fitters.parametric import Orders, ParametricFitter
from phfit.models.family import Family
from phfit.optimize.search import Candidates, Control, Optimum, repeated
from phfit.parametric.cautions import not_converged
from phfit.phase_type.em_steps import EmStep, hidden_path_step, starting_state_step
from phfit.phase_type.family import CoxianFamily
from phfit.phase_type.search import plain_em, search_coxian
from phfit.terms.covariates import Covariates
from phfit.validation.orders import criteria, fit_orders

_AUTO_PHASES = 6


class _EmFitter(ParametricFitter):
    """A fitter of Coxians by some EM algorithm."""

    _algorithm: ClassVar[tuple[str, EmStep]]
    _order_setting = "n_phases"

    def __init__(
        self,
        n_phases: int | str = 3,
        *,
        cure: bool = False,
        n_starts: int | None = None,
        max_iter: int = 10_000,
        tol: float = 1e-7,
        accelerate: bool = True,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.n_phases = n_phases
        self.cure = cure
        self.accelerate = accelerate
        super().__init__(n_starts, max_iter, tol, random_state, n_jobs, progress)

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.n_phases != "auto":
            whole_number(self.n_phases, 'n_phases (or "auto")', most=MAX_FITTED_PHASES)

    def _title(self, family: Family) -> str:
        assert isinstance(family, CoxianFamily)
        return f"{self._algorithm[0]}, {counted(family.order, 'phase')}"

    def _not_converged(self) -> str:
        return not_converged(self.max_iter, self.accelerate)

    def _search(self, terms: Terms, causes: tuple[Label, ...], control: Control) -> Candidates:
        return search_coxian(terms, causes, int(self.n_phases), control, self._algorithm[1])

    def _optimum(
        self,
        data: Observations,
        covariates: Covariates | None,
        control: Control,
        smaller: Optimum | None,
    ) -> Optimum:
        if self.n_phases == "auto":
            optima = fit_orders(Orders(self, covariates), data, control, range(1, _AUTO_PHASES + 1))
            return optima[criteria(optima, data, "n_phases")["BIC"].argmin()]
        if self.accelerate:
            fit = partial(super()._optimum, data, covariates, smaller=smaller)
        elif covariates is not None:
            raise ModelError("Covariates have no plain EM. Leave accelerate=True.")
        else:
            problem = likelihood_terms(data), data.causes, int(self.n_phases)
            step = self._algorithm[1]
            fit = partial(plain_em, *problem, step=step, cure=self.cure, smaller=smaller)
        return repeated(fit, control)


class CoxianFitter(_EmFitter):
    """Fit a Coxian model for competing risks by EM on the hidden path.

    The E-step gives the expected jumps and time in each phase, and the M-step sets each rate to
    their ratio. Rates are then swapped into descending order, which keeps the distribution.

    Parameters
    ----------
    n_phases : int or "auto"
        The number of phases. "auto" takes the best of 1 to 6 by BIC, as `select_order` does.
    cure : bool
        Let a share of the units never fail. It is then in ``cure_fraction_`` and the summary, and
        ``model_`` is a `CureModel`.
    n_starts : int, optional
        How many starts are tried. The default depends on the order. More starts run the default
        search and then further ones, so they never give a lower maximum.
    max_iter : int
        The most iterations from one start.
    tol : float
        The gain in log-likelihood below which a climb has converged.
    accelerate : bool
        Extrapolate the EM steps and finish by quasi-Newton and Newton steps. False gives plain EM
        on the exact rows, which is slow but never lowers the log-likelihood.
    random_state : int, numpy.random.Generator or None
        Seeds the starts. It is fixed by default, so a rerun gives the same answer.
    n_jobs : int, optional
        Workers for starts and replicates, as in joblib. It does not change any number.
    progress : bool, optional
        By default, long work shows a bar in terminals and notebooks only.

    Attributes
    ----------
    model_ : CanonicalCoxian
        The fit; with covariates, for a unit at their means.
    causes_ : list
    log_likelihood_ : float
    AIC_ : float
    BIC_ : float
    n_parameters_ : int
    converged_ : bool
    history_ : numpy.ndarray
        The winning start's log-likelihood by iteration.
    n_starts_ : int
    n_starts_at_best_ : int
    warnings_ : list of str

    References
    ----------
    Asmussen, S., Nerman, O. and Olsson, M. (1996). Fitting phase-type distributions via the EM
    algorithm. Scandinavian Journal of Statistics 23, 419-441.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.CoxianFitter(n_phases=3).fit(phfit.datasets.load_vhf())
    >>> round(fit.log_likelihood_, 2)
    -2376.52
    >>> fit.model_.rates.round(4)
    array([0.035 , 0.0052, 0.0024])
    """

    _file_name = "CoxianFitter"
    _algorithm = ("Coxian EM", hidden_path_step)


class CanonicalFitter(_EmFitter):
    """Fit the canonical Coxian model by EM with the starting state as the latent variable.

    The E-step gives each unit's posterior over the starting states of Cumani's form. The M-step
    averages those for the probabilities, and raises the expected log-likelihood of the rates by
    steps of isotonic regression, each of which keeps them in order. Plain EM repeats such steps
    until they stop gaining; accelerated EM takes one.

    The parameters and attributes are those of `CoxianFitter`, and so is the optimum.

    References
    ----------
    Cumani, A. (1982). On the canonical representation of homogeneous Markov processes modelling
    failure-time distributions. Microelectronics Reliability 22, 583-602.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.CanonicalFitter(n_phases=3).fit(phfit.datasets.load_vhf())
    >>> fit.model_.probabilities.round(3)
    array([[0.   , 0.006],
           [0.481, 0.297],
           [0.216, 0.   ]])
    """

    _file_name = "CanonicalFitter"
    _algorithm = ("Canonical EM", starting_state_step)
