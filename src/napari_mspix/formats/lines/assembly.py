"""From runs to a source: survey the scans, place one group of them, and decode each once."""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_mspix.formats.lines import groups
from napari_mspix.formats.lines.finding import FoundLines
from napari_mspix.formats.lines.groups import Group, Survey
from napari_mspix.formats.lines.options import Options
from napari_mspix.formats.lines.placement import place
from napari_mspix.formats.lines.spool import ScanSpool, SpooledSource, write_spool
from napari_mspix.formats.shared.notes import read_notes, with_notes
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.formats.shared.scans import POLARITY_NAMES, Run
from napari_mspix.formats.shared.spectra import AxisBuilder
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.facts import read_facts
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError, naming, recorded_warnings, warn
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.progress import Progress, report, stage

Spectra: TypeAlias = Iterator[tuple[Array, Array]]

_SURVEYED, _DECODED = 0.2, 0.85
_REPORT_EVERY = 16


def assemble(
    lines: FoundLines,
    runs: Sequence[Run | None],
    image: int,
    options: Options,
    scratch: Path,
    progress: Progress,
) -> Source:
    """Return one image of some runs, as a source that reads from `scratch`."""
    path = lines.path
    survey = groups.survey(path, runs, options.spectra, stage(progress, 0, _SURVEYED))
    image = _follow_number(path, runs, survey, image, options)
    group = survey.groups[choose_image(path, image, len(survey.groups))]
    scans = survey.scans_of(group)
    _warn_about_lines(lines, survey, group, scans)
    placement = place(path, runs, survey, scans, options)
    metadata = _metadata(lines, runs, group, options) | placement.metadata

    scans, picks = np.unique(placement.scans, return_inverse=True)
    decoding, own_mz = stage(progress, _SURVEYED, _DECODED), False
    with contextlib.closing(_decode(runs, survey, scans, decoding)) as spectra:
        if group.named:
            spool, axis = _spool_named(path, scratch, spectra, survey, scans)
        else:
            builder = AxisBuilder(path, options.bin_ppm)
            spool = write_spool(scratch, spectra, builder.add)
            for run in filter(None, runs):
                builder.add(run.unused_mz)
            shared = builder.finish(group.centroid)
            spool.label(shared.channels, stage(progress, _DECODED, 1))
            axis, metadata, own_mz = shared.axis, metadata | shared.metadata, shared.own_mz
    info = ImageInfo(
        path=path,
        format=next(run.format for run in runs if run),
        shape=placement.shape,
        axis=axis,
        dtype=np.dtype(np.int64 if spool.is_whole else np.float64),
        n_entries=int(np.diff(spool.offsets)[picks].sum()),
        pixel_size_um=placement.pixel_size_um,
        metadata=metadata,
        own_mz=own_mz,
    )
    if len(runs) == 1 and runs[0] is not None:
        info = with_notes(info, read_notes(runs[0].notes, path), bool(options.bin_ppm))
    return SpooledSource(info, spool, placement.pixels, picks)


def _follow_number(
    path: Path, runs: Sequence[Run | None], survey: Survey, image: int, options: Options
) -> int:
    """Return the image to open, for a number that saved work may have from an earlier release."""
    if not image or len(runs) > 1 or runs[0] is None or (former := runs[0].unjoined()) is None:
        return image
    with recorded_warnings():
        before = groups.survey(path, [former], options.spectra, None)
    if image >= len(before.groups):
        return image
    meant = survey.series[survey.members[before.scans_of(before.groups[image])[0]]].group
    if meant not in survey.groups or (now := survey.groups.index(meant)) == image:
        return image
    is_gone = image >= len(survey.groups)
    warn(
        path,
        "the pieces of its raster are now one image. What napari-mspix 0.2.0 and earlier called "
        f"image {image} is in image {now}, "
        + ("which was opened." if is_gone else f"and this one is {survey.groups[image].label}."),
    )
    return now if is_gone else image


def _decode(
    runs: Sequence[Run | None], survey: Survey, scans: Array, progress: Progress
) -> Generator[tuple[Array, Array]]:
    bounds = pairwise(np.searchsorted(scans, survey.starts).tolist())
    for run, first, (start, stop) in zip(runs, survey.starts, bounds, strict=False):
        if run is not None and start < stop:
            done = start
            with naming(run.path):
                for done, spectrum in enumerate(run.spectra(scans[start:stop] - first), start + 1):
                    yield spectrum
                    if not done % _REPORT_EVERY:
                        report(progress, done, len(scans))
            if done != stop:
                raise MassImageError(f"{run.path}: it changed while being read; open it again.")


def _spool_named(
    path: Path, scratch: Path, spectra: Spectra, survey: Survey, scans: Array
) -> tuple[ScanSpool, Axis]:
    """Spool scans of named channels, with each channel's number in place of its m/z."""
    members = survey.members[scans]
    used = {member: survey.series[member].channels or () for member in np.unique(members).tolist()}
    by_name = {channel.name: channel for channels in used.values() for channel in channels}
    if not (channels := sorted(by_name.values())):
        raise MassImageError(f"{path}: all of its spectra are empty.")
    number = {channel.name: place for place, channel in enumerate(channels)}
    numbers = {member: np.array([number[c.name] for c in own]) for member, own in used.items()}
    numbered = ((numbers[m], values) for (_, values), m in zip(spectra, members, strict=True))
    spool = write_spool(scratch, numbered, lambda *_: None)
    spool.label(lambda numbers: numbers, None)
    mz, names = zip(*channels, strict=True)
    return spool, Axis(np.array(mz), names=names, centroid=True)


def _warn_about_lines(lines: FoundLines, survey: Survey, group: Group, scans: Array) -> None:
    for doubt in lines.doubts:
        warn(lines.path, doubt)
    rows = np.split(survey.members[scans], np.searchsorted(scans, survey.starts[1:-1]))
    empty = [run for run, members in zip(lines.rows, rows, strict=True) if run and not len(members)]
    if empty:
        warn(
            lines.path,
            f"{len(empty):,} lines, the first being {empty[0].name}, have no scans of this kind "
            f"({group.label}) and were left unsampled.",
        )
    channels = {
        frozenset(c for member in np.unique(members) for c in survey.series[member].channels or ())
        for members in rows
        if len(members)
    }
    if len(channels) > 1:
        warn(lines.path, "its lines measure different channels; where one is absent, it reads 0.")


def _metadata(
    lines: FoundLines, runs: Sequence[Run | None], group: Group, options: Options
) -> dict[str, Any]:
    present = [run for run in runs if run]
    units = {read_facts(run.metadata, (0, 0), 0).intensity_unit for run in present} - {None}
    if len(units) > 1:
        names = " and ".join(sorted(map(str, units)))
        raise MassImageError(f"{lines.path}: its lines mix {names}; export them in one unit.")
    facts = {
        "scans": group.label,
        "polarity": POLARITY_NAMES.get(group.polarity),
        "ms_level": group.ms_level,
        "precursor": group.precursor,
        "scan_speed_um_s": options.scan_speed_um_s,
        "line_spacing_um": options.line_spacing_um,
        "serpentine": options.serpentine or None,
        "lines": {str(row): run.name for row, run in enumerate(lines.rows) if run},
    }
    return present[0].metadata | {key: value for key, value in facts.items() if value is not None}
