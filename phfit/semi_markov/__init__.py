"""Semi-Markov processes and their fit: model, family, solver and search. Internal."""
