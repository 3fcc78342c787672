"""The bundled data sets."""

from pathlib import Path

import pandas as pd

__all__ = ["load_bearing_cage", "load_cav", "load_mgus2", "load_vhf"]


def _load(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    # A wheel carries the checkout's datasets/ folder inside the package.
    folder = package / "_bundled"
    return pd.read_csv((folder if folder.is_dir() else package.parent / "datasets") / name)


def load_vhf() -> pd.DataFrame:
    """Failure times of 369 VHF transmitter-receivers (Mendenhall and Hader, 1958).

    Returns
    -------
    pandas.DataFrame
        ``time`` in hours, and ``cause``: confirmed, unconfirmed or censored.
    """
    return _load("vhf.csv")


def load_mgus2() -> pd.DataFrame:
    """Follow-up of 1,384 patients with monoclonal gammopathy (Kyle et al., 2002).

    Returns
    -------
    pandas.DataFrame
        ``time`` in months, ``cause`` (1 progression, 2 death, 0 censored), and the covariates
        ``age``, ``sex``, ``dxyr``, ``hgb``, ``creat`` and ``mspike``.
    """
    return _load("mgus2.csv")


def load_bearing_cage() -> pd.DataFrame:
    """Field data on 1,703 aircraft engine bearing cages, with 6 fractures (Abernethy et al., 1983).

    Returns
    -------
    pandas.DataFrame
        ``time`` in hours, ``cause`` (1 fracture, 0 still in service), and the ``count`` of units
        that each row stands for. Fit it with ``weights_col="count"``.

    Examples
    --------
    >>> import phfit
    >>> phfit.datasets.load_bearing_cage().groupby("cause")["count"].sum().to_dict()
    {0: 1697, 1: 6}
    """
    return _load("bearing_cage.csv")


def load_cav() -> pd.DataFrame:
    """Examinations of 622 people after a heart transplant (Sharples et al., 2003).

    Returns
    -------
    pandas.DataFrame
        A row for each visit: ``id``, ``time`` in years since the transplant, and ``state``, which
        is the grade of disease in the heart's arteries (1 none, 2 mild or moderate, 3 severe) or
        4 for death, whose time is exact. The covariates are ``age``, ``dage`` (the donor's age),
        ``sex`` (1 female), ``pdiag`` (the diagnosis, with gaps) and ``cumrej`` (rejections so far).
        ``firstobs`` marks the transplant, and ``statemax`` is the highest state so far.

    Examples
    --------
    >>> import phfit
    >>> phfit.datasets.load_cav()["state"].value_counts().sort_index().to_dict()
    {1: 2039, 2: 351, 3: 205, 4: 251}
    """
    return _load("cav.csv")
