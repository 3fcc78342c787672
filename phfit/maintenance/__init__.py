"""Maintenance figures from a model. The public names are those of ``phfit``."""
