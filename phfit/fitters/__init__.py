"""The fitters, and their registry. The public names are those of ``phfit``."""
