"""Saved fits: the schema of docs/saving.md, and a reader for each older one. Internal."""
