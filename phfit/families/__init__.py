"""Models as functions of a parameter vector, with gradients, for fitting. Internal."""
