"""Aalen-Johansen, the nonparametric MLE, and the tests and scores built on them. Internal."""
