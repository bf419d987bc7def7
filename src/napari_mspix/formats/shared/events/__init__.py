"""Stacks that list their ions one by one, plane after plane, and are sorted into pixels once."""
