"""Hazards whose logarithm is a sum of penalised terms: one engine fits them all. Internal."""
