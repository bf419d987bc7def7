"""The first step: which files, sections and pictures there are."""
