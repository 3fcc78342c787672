"""Kernels on plain arrays that several subjects use. Internal."""
