"""Errors, limits and the bootstrap, given a family or a way to refit. Internal."""
