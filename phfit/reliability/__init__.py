"""Lives, fleets and forecasts from a fit. Internal."""
