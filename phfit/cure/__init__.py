"""A share of units that never fails: the model, its family and its search. Internal."""
