"""Choosing among fits and combining them, given a way to fit. Internal."""
