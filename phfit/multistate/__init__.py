"""Fits over states that are seen, at visits or as they change. Internal."""
