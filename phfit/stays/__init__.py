"""States whose every change is seen: a fit for each origin, and their chaining. Internal."""
