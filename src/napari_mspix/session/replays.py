"""Running saved work from start to finish, on its own files or on others."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_mspix import analysis
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.exports.data_frames import save_table
from napari_mspix.formats.shared.staging import staged_folder
from napari_mspix.formats.study import names_for
from napari_mspix.formats.table import OF_ONE_RUN
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.errors import MassImageError, recorded_warnings, warn
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.aligning import AlignMasses
from napari_mspix.session import amounts, cells, listing, outputs
from napari_mspix.session.fresh import with_acquired
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs
from napari_mspix.session.pyramid import ready_levels
from napari_mspix.work import storage
from napari_mspix.work.cutting import cuts_of
from napari_mspix.work.document import (
    CurrentIon,
    Document,
    IonImage,
    LayerRecord,
    SectionNames,
    Work,
)
from napari_mspix.work.masks import chosen_mask
from napari_mspix.work.recipes import bin_of, with_bin, without
from napari_mspix.work.records import SavedSection, SavedSource, open_with
from napari_mspix.work.sheets import Sheet, control_among, guessed_sheet

TABLE, TESTS, FIGURE, METHODS = "table.csv", "tests.csv", "figure.pdf", "methods.md"
WORK = f"work{storage.WORK_SUFFIX}"
ISOTOPES, CELLS = "isotopes.csv", "cells.csv"
STANDARDS = "standards.csv"
FILES = TABLE, TESTS, ISOTOPES, STANDARDS, CELLS, FIGURE, METHODS, WORK


def run(
    document: Document,
    folder: Path,
    colors: Callable[[str], Any],
    paths: Sequence[Path] = (),
    *,
    options: Mapping[str, Any] | None = None,
    groups: Mapping[str, str] | None = None,
    sheet: Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[Path]:
    """Write the `FILES` of a document, all or none, and return those that there are.

    Parameters
    ----------
    colors
        As for `DocumentFigure`.
    paths, options
        Other files to take the work to, and their import options; by default the work's.
    groups, sheet
        Each section's group, the first being the reference, or a sample sheet; by default the
        work's, or by their names.
    """
    with staged_folder(folder, FILES, overwrite) as partial:
        old, finding = document, document.tissue and document.tissue.finding
        if paths:
            document = carried_to(document, paths, options or {}, stage(progress, 0, 0.1))
            document = _cut_anew(document, stage(progress, 0.1, 0.2))
        with outputs.opened(document, stage(progress, 0.2, 0.5)) as given:
            if paths:
                given = replace(
                    given, document=_fitted(given, guesses_groups=not (groups or sheet))
                )
                given = given.with_tissue(finding) if finding else given
                given = replace(given, document=_with_standards(given.document, old))
            if sheet:
                given = given.with_sheet(sheet)
            if groups:
                given = given.with_groups(groups)
            _write(given, partial, colors, stage(progress, 0.5, 1))
            signed = given.sources.signed(given.document)
            storage.write_work(Work((signed,)), partial / WORK, False, home=folder)
        return [folder / name for name in FILES if (partial / name).exists()]


def carried_to(
    document: Document, paths: Sequence[Path], options: Mapping[str, Any], progress: Progress
) -> Document:
    """Return the work for other files: its steps, ions and settings, but nothing drawn."""
    assert document.source is not None
    old, files = document.source, _files_of(document.source)
    if document.cut_by:
        old = replace(
            old, sections=tuple(replace(s, recipe=without(s.recipe, Crop)) for s in old.sections)
        )
    earlier = _earlier_steps(old, document.recipe, stage(progress, 0, 0.3))
    finding = document.tissue.finding if document.tissue else document.cut_by
    if finding and finding.is_edited:
        warn("The new files", "their tissue is found automatically, without the work's edits.")
    if chosen_mask(document):
        warn("The new files", "they have no cell table, which needs masks of their own.")
    each, last = earlier, document.recipe
    if not old.sections:  # its bin becomes the study's
        each, last = earlier + with_bin(last, 1), with_bin((), bin_of(last))
    sections = []
    for done, (name, path) in enumerate(zip(names_for(paths), paths, strict=True)):
        kind = path.suffix.lower()
        alike = (file.options for file in files for own in file.paths if own.suffix.lower() == kind)
        kept = {key: value for key, value in next(alike, {}).items() if key not in OF_ONE_RUN}
        source = SavedSource((path,), 0, {**kept, **options})
        part = stage(stage(progress, 0.3, 1), done / len(paths), (done + 1) / len(paths))
        with recorded_warnings(), open_with(source, (), part) as image:  # the run gives them
            steps = tuple(step.for_other_data() for step in each if step not in image.recipe)
        sections.append(SavedSection(name, source, steps))
    if len(sections) == 1:
        source, last = sections[0].source, sections[0].recipe + last
    else:
        source = SavedSource(sections=tuple(sections))

    groups = document.ordered_groups([section.name for section in old.sections] or document.groups)
    listed, settings = listing.source_of(document), document.settings
    carried = Document(
        source,
        tuple(r for r in document.layers if isinstance(r.content, IonImage | CurrentIon)),
        window=document.window,
        target=document.target,
        normalize=document.normalize,
        recipe=tuple(step.for_other_data() for step in last),
        mass_list=document.mass_list,
        list_origin=document.list_origin,
        list_layout=document.list_layout,
        ticks=document.ticks,
        names=document.names,
        spillover=document.spillover,
        # A piece's number says nothing of what lies in that place on another slide.
        **(Sheet({}, {}, {}) if document.cut_by else document.sheet)._asdict(),
        cut_by=document.cut_by,
        reference_group=next(iter(groups.values()), None),
        settings=replace(
            settings, stacked=False, previews_baseline=False, ranked_ion=None, plotted=()
        ),
    )
    if not carried.calibration:
        carried = carried.with_settings(known_peaks=())
    if listed == "hits":  # they were scored on other pixels, and are now ions to look for
        rows = tuple(target for target, _ in listing.named_hits(document))
        carried = replace(carried, mass_list=rows, list_origin=None, list_layout=None)
        carried = carried.with_settings(listed="list")
    if settings.figure_ions == "hits":
        carried = carried.with_settings(figure_ions="list" if listed == "hits" else "kept")
    return carried


def _cut_anew(document: Document, progress: Progress) -> Document:
    """Return carried work with a section for each piece of tissue, if it had those."""
    if (finding := document.cut_by) is None:
        return document
    with outputs.opened(
        replace(document, recipe=with_bin(without(document.recipe, AlignMasses), 1)),
        stage(progress, 0, 0.3),
    ) as given:
        options: dict[str, Any] = {"threshold": finding.threshold, "invert": finding.invert}
        if not (
            pieces := analysis.find_tissue(given.image, **options, progress=stage(progress, 0.3, 1))
        ):
            raise MassImageError(f"{given.image.path}: no tissue was found to make sections of.")
        cuts, recipe = cuts_of(document, given.image, pieces)
    source = SavedSource(sections=tuple(cut.saved for cut in cuts))
    return replace(document, source=source, recipe=recipe, cut_by=replace(finding, is_edited=False))


def _files_of(source: SavedSource) -> list[SavedSource]:
    return [file for section in source.sections for file in _files_of(section.source)] or [source]


def _earlier_steps(source: SavedSource, later: Recipe, progress: Progress) -> Recipe:
    """Return the steps that came before the work's own: in its file, or in all of its sections."""
    parts = source.sections or (SavedSection("", source),)
    recipes = []
    parts = tuple(
        s
        for n, s in enumerate(parts)
        if not n or (s.source, s.recipe) != (parts[n - 1].source, parts[n - 1].recipe)
    )
    for number, section in enumerate(parts):
        own: Recipe = ()
        # The old files need not be at hand; the work then has only the steps that it holds.
        with recorded_warnings(), contextlib.suppress(MassImageError):
            part = stage(progress, number / len(parts), (number + 1) / len(parts))
            with open_with(section.source, (), part) as image:
                own = tuple(step for step in image.recipe if step.rank is not None)
        recipes.append(own + section.recipe)
    common = tuple(step for step in recipes[0] if all(step in recipe for recipe in recipes))
    done = {step.title for step in (*common, *later)}
    for title in dict.fromkeys(
        s.title for recipe in recipes for s in recipe if s.title not in done
    ):
        warn("The new files", f"they have no {title}, since the old sections did not share one.")
    return common


def _fitted(given: Outputs, guesses_groups: bool) -> Document:
    """Return a carried document with what its new image brings: regions, names and groups."""
    document, image = given.document, given.image
    document = replace(with_acquired(document, image), mass_list=document.mass_list)
    document = document.with_settings(level=ready_levels(image.shape)[0])
    if not document.first(IonImage):
        document = replace(document, layers=(LayerRecord(IonImage()), *document.layers))
    if not image.source.info.is_study:
        return document.with_sheet(Sheet({}, {}, {}))
    document = document.with_layer(LayerRecord(SectionNames()))
    is_known = set(image.sections) <= set(document.groups)
    sheet = document.sheet.of(image.sections) if is_known else guessed_sheet(image.sections)
    if not guesses_groups:
        return document.with_sheet(sheet)
    if not (groups := sheet.groups) and (document.groups or len(image.sections) > 3):
        warn(
            "The new files",
            "their names do not show their groups, so there are no tests; name them as ko_1 and "
            "wt_1, or give --sheet, or --group SECTION=GROUP.",
        )
    names = list(dict.fromkeys(groups.values()))
    if (
        reference := next(
            (n for n in (document.reference_group, control_among(names)) if n in names), None
        )
    ) is None:
        for first, second in [names] if len(names) == 2 else []:
            warn(TESTS, f"{second} is compared with {first}, whose file came first.")
    return replace(document.with_sheet(sheet), reference_group=reference)


def _with_standards(document: Document, old: Document) -> Document:
    """Fit the curves anew if the files have regions of the standards' names, or else keep them."""
    own, keys = old.standards, {roi.name: roi.key for roi in document.areas}
    moved = {roi.key: keys.get(roi.name, "") for roi in old.areas if roi.key in own.keys}
    if moved and all(moved.values()):
        each = {
            ion: {moved[key]: x for key, x in some.items() if key in moved}
            for ion, some in own.amounts.items()
        }
        left_out = tuple((ion, moved[key]) for ion, key in own.left_out if key in moved)
        return replace(document, standards=replace(own, amounts=each, left_out=left_out))
    carried = own.carried
    if moved:
        try:
            with recorded_warnings(), outputs.opened(old) as given:
                carried = amounts.carried(given.amounts)
        except MassImageError as error:
            warn("The new files", f"they have no amounts, since the standards are lost. {error}")
    return replace(document, standards=replace(own, amounts={}, left_out=(), carried=carried))


def _write(given: Outputs, folder: Path, colors: Callable[[str], Any], progress: Progress) -> None:
    if not (ions := given.ions(progress=stage(progress, 0, 0.2))):
        raise MassImageError(f"{given.image.path}: there are no ions for a table.")
    measured, test = given.table(ions, stage(progress, 0.2, 0.6)), given.test(ions)
    save_table(test.labelled(measured), folder / TABLE)
    if ratio := given.isotopes(ions):
        ratios = ratio.table(given.document, given.sources, stage(progress, 0.6, 0.6))
        for note in ratios.attrs["warned"]:
            warn(ISOTOPES, note)
        save_table(ratios, folder / ISOTOPES)
    if chosen_mask(given.document):
        found = cells.table_of(given.amounts, ions, stage(progress, 0.6, 0.6))
        for note in found.attrs["notes"]:
            warn(CELLS, note)
        save_table(found, folder / CELLS)
    if any(fit.line for fit in given.amounts.fits().values()):
        save_table(given.amounts.table(), folder / STANDARDS)
    figure = replace(given.figure(colors), known=measured)
    if test.is_possible:
        tests = test.run(measured, in_all=True)
        for note in tests.attrs["notes"][len(measured.figures.attrs["notes"]) :]:
            warn(TESTS, note)
        save_table(tests, folder / TESTS)
    else:
        if test.groups:
            warn(TESTS, "it takes two groups or more, so it is not written.")
        plain = figure.document.with_settings(figure_dots=False, figure_volcano=False)
        figure = replace(figure, document=plain)
    figure.write(folder / FIGURE, stage(progress, 0.6, 1))
    (folder / METHODS).write_text(methods_text(given), encoding="utf-8")
