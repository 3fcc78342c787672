from phfit.estimators.results import Results


class Plots(Results):
    pass
