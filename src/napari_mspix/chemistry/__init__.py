"""Formulas, adducts, isotopes, and m/z values as people type them."""
