"""Classes and UMAPs again, from the arrays that saved work keeps, with no fitting."""

from typing import Any

from napari_mspix.analysis.decomposition.classes import Classes
from napari_mspix.analysis.decomposition.embedding import Embedding
from napari_mspix.analysis.decomposition.fitting import Method
from napari_mspix.analysis.decomposition.segments import with_labels
from napari_mspix.analysis.decomposition.tissue_cells import TissueCells
from napari_mspix.analysis.features import Features
from napari_mspix.model.progress import Progress

#: The attributes that are kept of each method's result. The first has a column for each window.
ARRAYS: dict[str, tuple[str, ...]] = {
    "lda": (
        *("centers", "means", "numbers", "weights", "offsets", "units", "limits", "trust"),
        *("painted_as", "statistics", "changes", "q"),
    ),
    "umap": ("axes", "center", "anchors", "colors"),
}


def restored(
    method: Method,
    features: Features,
    seed: int,
    run_info: dict[str, Any],
    arrays: dict[str, Any],
    progress: Progress | None = None,
) -> Classes | Embedding:
    """Return a result. Nothing kept says where a pixel lies, so sections may have moved since."""
    if method == "lda":
        return with_labels(Classes(method, features, seed, run_info, **arrays), progress)
    tissue = TissueCells.of(features.image, progress)
    return Embedding(method, features, seed, run_info, _tissue=tissue, **arrays)
