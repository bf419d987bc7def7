"""Every file that the window writes, for the Export menu and for the panels' own buttons."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog, QMessageBox

from napari_mspix.formats import table as formats
from napari_mspix.formats import writing
from napari_mspix.formats.shared.staging import staged
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.plugin import host
from napari_mspix.plugin.layers.images import figure_color
from napari_mspix.plugin.widgets import exporting, parts, traces
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import exports, ions, replays
from napari_mspix.session import geojson as geojson_files
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.exports import Write
from napari_mspix.session.geojson import likely_frame
from napari_mspix.session.measuring import CHECK, DEPTH, ISOTOPE_TABLE
from napari_mspix.work.document import ONLY_IN_MEMORY, NamedRoi
from napari_mspix.work.storage import WORK_SUFFIX

GEOJSON = "GeoJSON (*.geojson *.json)"
FIGURES = "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)"
_CSV, _TIFF = "CSV (*.csv)", "OME-TIFF (*.ome.tif)"
_TABLES = f"{_CSV};;Excel (*.xlsx)"


@dataclass(frozen=True)
class Export:
    """Call it to ask for a name that ends in `ending`, and to write what `prepare` gives."""

    ending: str
    kinds: str
    prepare: Callable[[Exploration], Write]

    def __call__(self, pane: Pane, exploration: Exploration) -> None:
        pane.space.flushing.emit()
        pane.save(exploration, self.ending, self.kinds, self.prepare(exploration))


table = Export(" table.csv", _TABLES, partial(exports.measurements, form="long"))
means = Export(" means.csv", _TABLES, partial(exports.measurements, form="wide"))
tests = Export(" tests.csv", _TABLES, partial(exports.measurements, form="groups"))
check = Export(" check.csv", _TABLES, partial(exports.result, key=CHECK))
isotopes = Export(" isotopes.csv", _TABLES, partial(exports.result, key=ISOTOPE_TABLE))
cells = Export(" cells.csv", f"{_TABLES};;AnnData (*.h5ad)", exports.cell_table)
curves = Export(" standards.csv", _TABLES, exports.curves)
sheet = Export(" samples.csv", _TABLES, exports.sheet)
comparison = Export(" comparison.csv", _CSV, exports.comparison)
depth_profile = Export(" depth profile.csv", _TABLES, partial(exports.result, key=DEPTH))
profile = Export(" profile.csv", _TABLES, exports.profile)
peaks = Export(" peaks.csv", _CSV, exports.peak_table)
hits = Export(" hits.csv", _TABLES, exports.hits)
markers = Export(" markers.csv", _CSV, exports.markers)
fits = Export(" analyses.h5", "OpenMSI (*.h5)", exports.fits)
pixels = Export(".h5ad", "AnnData (*.h5ad)", exports.pixel_table)
spatial_data = Export(".zarr", "SpatialData (*.zarr)", exporting.spatial_data)
ion_image = Export(" ion.ome.tif", _TIFF, partial(exports.ion_images, is_current=True))
ion_images = Export(" ions.ome.tif", _TIFF, exports.ion_images)
integrated = Export(
    " peaks.mspix",
    "mspix (*.mspix)",
    lambda e: exports.mass_image(e, peaks=exports.peak_windows(e)),
)
figure = Export(" figure.pdf", FIGURES, lambda e: exports.figure(e, figure_color).write)
methods = Export("-methods.md", "Markdown (*.md)", exports.methods)
script = Export(".py", "Python (*.py)", lambda e: exports.script(e, figure_color))


def work(pane: Pane, exploration: Exploration, asks: bool = False) -> None:
    """Save the work where it was last saved, or else ask where."""
    space, kinds = pane.space, f"Saved work (*{WORK_SUFFIX})"
    space.work()  # it says so now if there is nothing that could be opened again
    beside = exploration.image.path
    if space.path is not None:
        beside = space.path.with_name(f"{space.path.name.removesuffix(WORK_SUFFIX)}.json")
    if path := (not asks and space.path) or parts.ask_save_path(pane, beside, WORK_SUFFIX, kinds):
        space.save_work(path)


def picture(pane: Pane, exploration: Exploration) -> None:
    """The picture that is shown, with its colour bar and its scale bar."""
    document, kinds = exploration.document, "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)"
    if (view := ions.shown(document)) is None:  # segments and components, as they are drawn
        if path := parts.ask_save_path(pane, exploration.image.path, ".png", "PNG (*.png)"):
            with staged(path, overwrite=True) as file:
                pane.link.viewer.export_figure(str(file), scale_factor=3, flash=False)
            pane.space.tell("info", f"Saved {path}")
        return
    document = replace(document, window=None if view == "total" else document.window)
    looks = ("kept", "overlay") if view == "kept" else ("current", "grid")
    document = document.with_settings(
        figure_ions=looks[0], figure_layout=looks[1], figure_curves=False
    )
    drawn = replace(exports.figure(exploration, figure_color), document=document)
    ion = exploration.current_ion if view == "current" else None
    ending = f" {ion.mz:.4f}.png" if ion and math.isfinite(ion.mz) else " picture.png"
    pane.save(exploration, ending, kinds, drawn.write)


def spectra(pane: Pane, exploration: Exploration) -> None:
    shown = traces.loading(pane.link, exploration)
    write = exports.loadings(shown.name, shown.spectrum) if shown else exports.spectra(exploration)
    pane.save(exploration, " spectra.csv", _CSV, write)


def plot(pane: Pane, exploration: Exploration) -> None:
    kinds = "PNG (*.png);;SVG (*.svg)"
    if path := parts.ask_save_path(pane, exploration.image.path, " spectrum.png", kinds):
        saved = host.show_dock(pane.link.viewer, "Explorer").plot.save(path, overwrite=True)
        pane.space.tell("info", f"Saved {saved}")


def mass_image(pane: Pane, exploration: Exploration, rois: Sequence[NamedRoi] = ()) -> None:
    """The image with its steps, or its pixels in some ROIs, in any format."""
    # A name's suffix decides the format, so only the first with each is offered.
    writers = {writer.suffixes[0]: writer for writer in reversed(formats.WRITERS)}.values()
    kinds = ";;".join(writer.file_filter for writer in formats.WRITERS if writer in writers)
    ending = " ROI.mspix" if rois else " copy.mspix"
    if path := parts.ask_save_path(pane, exploration.image.path, ending, kinds):
        options = _options(exploration, writing.choose_writer(path, None), rois)
        if options is not None:
            pane.space.write(path, exports.mass_image(exploration, rois, **options))


def geojson(pane: Pane, exploration: Exploration, rois: Sequence[NamedRoi] = ()) -> None:
    rois, frames = _some(exploration, rois), geojson_files.frames_of(exploration)
    guess = likely_frame(frames) if exploration.document.pictures else list(frames)[-1]
    question = "A picture gets the ROIs of its own section."
    for title in parts.ask_matches(question, ["In the pixels of"], list(frames), [guess]):
        name = f" {frames[title].picture}" * bool(guess is None and frames[title].picture)
        write = geojson_files.export(exploration, rois, frames[title])
        pane.save(exploration, f"{name}.geojson", GEOJSON, write)


def massvision(pane: Pane, exploration: Exploration, rois: Sequence[NamedRoi] = ()) -> None:
    rois = _some(exploration, rois)
    if path := parts.ask_save_path(pane, exploration.image.path, " ROIs.csv", _CSV):
        writer = writing.choose_writer(path, "massvision-csv")
        if (options := _options(exploration, writer, rois)) is not None:
            pane.space.write(path, exports.roi_table(exploration, rois, **options))


def replay(pane: Pane, exploration: Exploration) -> None:
    """Do the work to other files, and write their results into a folder."""
    pane.space.flushing.emit()
    if (document := exploration.document).source is None:
        raise MassImageError(ONLY_IN_MEMORY)
    if not (paths := parts.ask_open_paths(pane, exploration.image.path, "All files (*)")):
        return
    title = "The folder for the results"
    if not (name := QFileDialog.getExistingDirectory(pane, title, str(paths[0].parent))):
        return
    if there := [file for file in replays.FILES if (Path(name) / file).exists()]:
        question = f"This folder has {', '.join(there)} already. Replace?"
        if QMessageBox.question(pane, title, question) != QMessageBox.StandardButton.Yes:
            return
    pane.space.write(
        Path(name),
        lambda folder, progress: replays.run(
            document, folder, figure_color, paths, overwrite=bool(there), progress=progress
        ),
    )


def _some(exploration: Exploration, rois: Sequence[NamedRoi]) -> Sequence[NamedRoi]:
    if not (rois or exploration.document.areas):
        raise MassImageError("There are no ROIs yet; draw one under Regions.")
    return rois or exploration.document.areas


def _options(
    exploration: Exploration, writer: formats.Writer, rois: Sequence[NamedRoi]
) -> dict[str, Any] | None:
    roi = Roi.union(map(exploration.roi, rois)) if rois else None
    return exporting.options_for(exploration, exploration.image, writer, roi)
