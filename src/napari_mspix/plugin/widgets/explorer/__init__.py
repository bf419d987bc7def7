"""The explorer dock and its panes."""
