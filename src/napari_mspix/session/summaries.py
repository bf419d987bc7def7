"""What has been done in each step of the work, in a line."""

from napari_mspix.exports.description import counted, describe_normalizer
from napari_mspix.session import correcting, measuring
from napari_mspix.session.amounts import CURVES
from napari_mspix.session.cells import CELLS
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.listing import MAX_PEAKS, Ticked
from napari_mspix.work.cutting import describe_cuts
from napari_mspix.work.document import Picture
from napari_mspix.work.masks import masks_of


def samples(exploration: Exploration) -> str:
    image, document = exploration.image, exploration.document
    parts = [image.path.name]
    if image.source.info.is_study:
        groups = len(set(document.groups.values()))
        parts = [counted(len(image.sections), "section")]
        parts += [counted(groups, "group") if groups else "no groups"]
        parts += [counted(n, "subject") for n in [len(set(document.subjects.values()))] if n]
    parts += ["tissue found"] * bool(document.tissue)
    if size := image.pixel_size_um:
        parts += [" × ".join(f"{side:.4g}" for side in dict.fromkeys(size)) + " µm"]
    n_pictures = sum(isinstance(record.content, Picture) for record in document.layers)
    return ", ".join(parts + [counted(n_pictures, "picture")] * bool(n_pictures))


def prepare(exploration: Exploration) -> str:
    cuts = describe_cuts(exploration.sources.original)
    told = [row for row in correcting.told_steps(exploration) if row.text != cuts]
    titles = [row.step.title if row.step else "other steps" for row in told]
    parts = [title for title in dict.fromkeys(titles) if title != "pixel size"]
    by = describe_normalizer(exploration.document.normalize).removeprefix(" / ")
    if not (parts or by):
        return "as measured, not normalised"
    return ", ".join([*parts, f"divided by {by}" if by else "not normalised"])


def ions(exploration: Exploration) -> str:
    if exploration.usable_peaks is None:
        return "finding the peaks"
    listing, kept = exploration.listing, len(exploration.document.kept)
    more = f", {kept} kept" * bool(kept and listing.source != "kept")
    return f"ticked: {describe_ticked(exploration, listing.source)}{more}"


def describe_ticked(exploration: Exploration, which: Ticked) -> str:
    """Name the ions of one kind, with their number."""
    listing = exploration.listing
    if which == "peaks":
        count = len(listing.peaks)
        return (
            f"the {MAX_PEAKS:,} strongest peaks"
            if count > MAX_PEAKS
            else f"all {counted(count, 'peak')}"
        )
    count = len(listing.ticks(which))
    return {
        "list": f"the mass list, {counted(count, 'ion')}",
        "kept": counted(count, "kept ion"),
        "hits": counted(count, "annotated peak"),
        "ticks": counted(count, "chosen ion") if count else "no ion",
    }[which]


def regions(exploration: Exploration) -> str:
    areas = exploration.document.areas
    segments = sum(roi.label is not None for roi in areas)
    counts: tuple[tuple[int, str], ...] = (len(areas) - segments, "ROI"), (segments, "segment")
    counts += ((len(masks_of(exploration.document)), "mask"),)
    has_tissue = exploration.document.tissue or exploration.document.cut_by
    usual = "the tissue is used" if has_tissue else "whole sections are used"
    return ", ".join(counted(*pair) for pair in counts if pair[0]) or f"no ROI: {usual}"


def results(exploration: Exploration) -> str:
    document, found = exploration.document, exploration.results.get
    groups = set(document.ordered_groups(exploration.image.sections).values())
    done = {
        "table": found(measuring.TABLE),
        "group test": len(groups) > 1 and found(measuring.TABLE),
        "two ROIs": found(measuring.COMPARISON),
        "similar ions": found(measuring.RANKING),
        "cells": found(CELLS),
        "amounts": any(fit.line for fit in (found(CURVES) or {}).values()),
        "profile": found(measuring.PROFILE),
        "components": any(not fit.has_segments for fit in document.fits),
    }
    return ", ".join(name for name, result in done.items() if result) or "tables, tests and figures"
