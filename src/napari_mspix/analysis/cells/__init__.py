"""A row for each cell of a mask."""
