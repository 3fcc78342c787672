"""From files and foreign tables to DataFrames and their columns. Internal."""
