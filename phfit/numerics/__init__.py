"""Kernels on plain arrays. Internal."""
