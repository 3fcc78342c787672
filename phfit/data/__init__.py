"""Reading files, and validating a table into observations. Internal."""
