"""Analyses, as plain functions on a `MassImage`."""
