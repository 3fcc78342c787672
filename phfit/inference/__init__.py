"""Uncertainty and checks of fit, given curves and a way to refit. Internal."""
