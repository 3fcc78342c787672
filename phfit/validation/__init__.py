"""Judging fits on rows that they have not seen: folds, orders and scores. Internal."""
