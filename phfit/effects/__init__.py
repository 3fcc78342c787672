"""Covariates on any family, as functions of a parameter vector. Internal."""
