"""What `AutoFitter` tries, how it weighs that, and what it says of it. Internal."""
