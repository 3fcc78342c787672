"""What all subjects share: a model, its regression, and a family of them. Internal."""
