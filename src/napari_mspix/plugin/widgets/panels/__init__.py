"""The Analysis dock: one small panel for each analysis."""
