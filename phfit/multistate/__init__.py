"""What fits to visits and fits to stays share. Internal."""
