"""Validating a table into observations and likelihood terms. Internal."""
