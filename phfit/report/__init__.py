"""The comparison of models, and its page. The public names are those of ``phfit``."""
