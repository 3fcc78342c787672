"""Covariates as a list of terms, each of which supplies its columns and its penalty. Internal."""
