"""A parametric fit to times and causes: its result, errors, checks and figures. Internal."""
