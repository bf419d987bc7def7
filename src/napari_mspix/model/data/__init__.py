"""What a format provides: sources, their blocks, and what is known about them."""
