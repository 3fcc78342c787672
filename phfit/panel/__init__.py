"""States that are seen only at visits: the reader, likelihood, search and result. Internal."""
