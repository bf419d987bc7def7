"""The tasks of the ROI table, of the current ion's dots and of the line profile."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from napari_mspix import analysis
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.model.mz.ion import Ion, Normalize
from napari_mspix.model.progress import Progress, stage
from napari_mspix.session import listing, tasks
from napari_mspix.session.results import Task
from napari_mspix.work.document import Document, IonImage
from napari_mspix.work.sources import Sources

TABLE, DOTS, PROFILE = "table", "dots", "profile"


@dataclass(frozen=True, eq=False)
class Measured:
    """A table, and the ions of its rows or columns."""

    table: DataFrame
    ions: Sequence[Ion]


def plan(
    document: Document, sources: Sources, listed: list[Ion], current: Ion | None
) -> dict[Hashable, Task]:
    image, by = sources.image(document.recipe), document.normalize
    named = listing.roi_names(document).items()
    rois = tuple((name, roi and tasks.geometry(document, roi)) for name, roi in named)

    def table(key: str, ions: list[Ion]) -> Task:
        def work(progress: Progress) -> Measured:
            from scipy import stats  # noqa: F401 (groups are compared on the main thread)

            if key == TABLE and listing.source_of(document) == "list":  # for its warnings
                listing.list_ions(document.mass_list, document.settings.match_ppm, image)
            return measure(document, sources, ions, progress)

        what = tuple((ion.name, ion.window) for ion in ions)
        return Task((TABLE, image, by, rois, what), f"Reading the {key}", work, automatic=False)

    found: dict[Hashable, Task] = {TABLE: table(TABLE, listed)} if listed else {}
    if current is not None:
        found[DOTS] = table(DOTS, [current])
    if (line := listing.chosen_line(document)) is not None:
        curves, width = profile_ions(document, image, current), document.settings.line_width

        def follow(progress: Progress) -> Measured:
            return _profile(image, curves, line.parts[0].vertices, width, progress)

        shown = tuple((ion.name, ion.window, normalize) for ion, normalize in curves)
        if curves:
            inputs = PROFILE, image, line.parts[0], width, shown
            found[PROFILE] = Task(inputs, "Reading the line profile", follow, live=True)
    return found


def measure(
    document: Document, sources: Sources, ions: list[Ion], progress: Progress | None
) -> Measured:
    image, rois = sources.image(document.recipe), listing.table_rois(document, sources)
    table = analysis.roi_table(image, rois, ions, document.normalize, progress=progress)
    return Measured(table, ions)


def profile_ions(
    document: Document, image: MassImage, current: Ion | None
) -> list[tuple[Ion, Normalize]]:
    """Return the kept ions, and then the current one if it is another, each as it is normalised."""
    kept = [record.content for record in document.kept if isinstance(record.content, IonImage)]
    found = list(zip(listing.kept_ions(document, image), (i.normalize for i in kept), strict=True))
    if current is not None and IonImage(current.window, document.normalize) not in kept:
        found.append((current, document.normalize))
    return found


def _profile(
    image: MassImage,
    curves: list[tuple[Ion, Normalize]],
    vertices: Sequence[Sequence[float]],
    width: int,
    progress: Progress,
) -> Measured:
    table: DataFrame | None = None
    for done, (ion, by) in enumerate(curves):
        part = stage(progress, done / len(curves), (done + 1) / len(curves))
        found = analysis.line_profile(image, [ion], vertices, width, by, progress=part)
        table = found[["distance"]] if table is None else table
        name = ion.name + describe_normalizer(None if is_ratio(ion.window) else by)
        table.insert(done + 1, name, found.iloc[:, 1], allow_duplicates=True)
        table.attrs = {"unit": found.attrs["unit"]}
    return Measured(table, [ion for ion, _ in curves])


def compared(measured: Measured, groups: dict[str, str], roi: str | None) -> Measured:
    """Compare the groups in one ROI, or in all. The table's notes have its warnings."""
    if not groups:
        raise MassImageError("Give the sections their groups first, under Sections and groups.")
    table = measured.table
    with recorded_warnings():
        rows = table if roi is None else table[table["roi"] == roi]
        return Measured(analysis.compare_groups(rows, groups), measured.ions)


def to_save(measured: Measured, groups: dict[str, str], is_compared: bool) -> DataFrame:
    """Return the table, or its comparison, with all that a reader of the file needs to know."""
    table = (compared(measured, groups, None) if is_compared else measured).table.copy()
    if not is_compared and groups:
        table.insert(1, "group", [groups.get(name, "") for name in table["section"]])
    return table
