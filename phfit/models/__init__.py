"""Distributions and their likelihoods. The public names are those of ``phfit``."""
