"""Cutting an image into tasks, and running them on threads or with dask."""
