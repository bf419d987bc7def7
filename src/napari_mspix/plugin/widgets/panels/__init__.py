"""The Analysis dock: a folder for each of its five steps, with a file for each panel."""
