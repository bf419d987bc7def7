"""Components and segments as the analyses of an OpenMSI file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from napari_mspix.analysis.decomposition.classes import Classes
from napari_mspix.analysis.decomposition.components import Components
from napari_mspix.analysis.decomposition.segments import Segments
from napari_mspix.formats.shared.reading import PathLike
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.combination import Combination, parts_of
from napari_mspix.model.mz.window import Window, ends_of, mobility_range
from napari_mspix.model.progress import Progress


@checked
def save_analysis(
    results: Components | Segments | Mapping[str, Components | Segments],
    path: PathLike,
    *,
    all_channels: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Write a new OpenMSI file with an ``analysis_#`` group for each result; return its path.

    Parameters
    ----------
    results
        One result, or several of one image by name. A `umap` cannot be stored.
    all_channels
        Store the whole image beside them, rather than only the peaks that they used.

    Examples
    --------
    >>> save_analysis({"regions": kmeans(image), "factors": nmf(image)}, "out.h5")  # doctest: +SKIP
    """
    from napari_mspix.formats.openmsi import analyses

    named = results if isinstance(results, Mapping) else {results.method: results}
    images = {result.features.image for result in named.values()}
    if len(images) != 1:
        raise MassImageError(f"{path}: an OpenMSI file takes results from exactly one image.")
    image = images.pop()
    stored: list[analyses.Components | analyses.Clusters] = []
    for name, result in named.items():
        if result.method == "umap":
            raise MassImageError(
                f"{path}: {name!r} is a UMAP, which has no loadings, and an OpenMSI file holds "
                "components only with theirs. Leave it out, and save its images as a picture."
            )
        mz = result.features.mz
        pairs = zip(result.windows, mz.tolist(), strict=True)
        windows = [w if isinstance(w, Window) else Window(at, at) for w, at in pairs]
        parameters = result.parameters | {"windows": [[w.low, w.high] for w in windows]}
        if any(isinstance(w, Combination) or mobility_range(w) for w in result.windows):
            parameters["ions"] = list(map(str, result.windows))
        if isinstance(by := parameters["normalize"], Window):
            parameters["normalize"] = ends_of(by)
        details: Any = {"method": result.method, "run_info": result.run_info, "mz": mz}
        if isinstance(result, Segments):
            details["parameters"] = parameters | {"n_segments": result.n_segments}
            if isinstance(result, Classes):
                confusion = result.confusion.astype(object).where(result.confusion.notna(), None)
                details["run_info"] = result.run_info | {
                    "balanced_accuracy": result.balanced_accuracy,
                    "confusion": confusion.to_numpy().tolist(),
                }
                details["parameters"]["labels"] = list(result.names)
            stored.append(analyses.Clusters(name, result.labels(), result.means, **details))
        else:
            details["parameters"] = parameters | {"n_components": result.n_components}
            stored.append(analyses.Components(name, result.images(), result.weights, **details))
    used = dict.fromkeys(p for fit in named.values() for w in fit.windows for p in parts_of(w))
    table = None if all_channels else list(used)
    return analyses.write_analyses(
        image, path, stored, peaks=table, overwrite=overwrite, progress=progress
    )
