"""One fit: its predictions, summaries, bands and figures. Internal."""
