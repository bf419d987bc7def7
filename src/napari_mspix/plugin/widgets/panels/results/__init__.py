"""The last step: tables, tests, profiles, components, figures and methods."""
