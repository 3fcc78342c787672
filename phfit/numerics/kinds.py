"""Codes shared by the kernels and their callers. Compiled code holds copies, so never renumber."""

# Curves of a model, by cause: the subdensity, P(T > t, C = j) and P(T <= t, C = j).
DENSITY, TAIL, INCIDENCE = 0, 1, 2

# Terms of a log-likelihood. ENTRY is the one that is subtracted.
EXACT, CENSORED, ENTRY, INTERVAL = 0, 1, 2, 3
