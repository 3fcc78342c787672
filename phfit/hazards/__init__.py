"""Models given by their hazards: one integrator, likelihood and smoother. Internal."""
