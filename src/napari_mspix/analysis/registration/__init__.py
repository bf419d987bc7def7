"""Laying a picture over a mass image, without landmarks."""

from napari_mspix.analysis.registration.registering import register

__all__ = ["register"]
