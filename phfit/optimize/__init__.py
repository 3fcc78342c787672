"""The search for an optimum that all families share. Internal."""
