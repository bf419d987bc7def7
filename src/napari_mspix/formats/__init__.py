"""File formats: a folder for each, and `table`, which lists them."""
