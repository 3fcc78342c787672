"""The one protocol through which every fit answers, and the tables of its answers. Internal."""
