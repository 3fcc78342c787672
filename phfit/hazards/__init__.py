"""Models given by their cause-specific hazards: one integrator, likelihood and smoother. Internal."""
