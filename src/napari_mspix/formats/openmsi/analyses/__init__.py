"""Components and clusters in an OpenMSI file's ``analysis_#`` groups, in and out."""

from napari_mspix.formats.openmsi.analyses.reading import read_analyses
from napari_mspix.formats.openmsi.analyses.results import Clusters, Components
from napari_mspix.formats.openmsi.analyses.writing import write_analyses

__all__ = ["Clusters", "Components", "read_analyses", "write_analyses"]
