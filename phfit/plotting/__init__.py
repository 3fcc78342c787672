"""Drawing the curves and models that it is handed. Internal."""
