"""The fitters. The public names are those of ``phfit``."""
