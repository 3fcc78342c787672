"""The search for an optimum: starts, EM and quasi-Newton steps. Internal."""
