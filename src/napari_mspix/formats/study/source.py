"""A study as blocks, each sewn together from those of its sections."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine.entries import compact, point_mz
from napari_mspix.engine.entries.intervals import nearest_channels
from napari_mspix.engine.image import MassImage, derived_name
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.engine.views import View
from napari_mspix.formats.study.axes import (
    StudyAxis,
    gaps_of,
    mobility_gaps,
    study_axis,
    study_steps,
)
from napari_mspix.formats.study.layout import Layout, lay_out
from napari_mspix.formats.study.reader import Member, StudyReader
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.data import block as blocks
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.facts import STATED, Section
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.window import Window


class StudySource(Source):
    """The pixels between its sections are unsampled."""

    is_finite = True
    reads_files = False
    reader_type = StudyReader

    def __init__(
        self, images: dict[str, MassImage], groups: Sequence[str] = (), layout: Layout | None = None
    ) -> None:
        for image in images.values():
            image.source.check()
        infos = {name: image.source.info for name, image in images.items()}
        shared, each = study_axis(infos), list(infos.values())
        size = _common_size(each)
        self.layout = layout or lay_out([info.shape for info in each], size, groups)
        self.groups = groups
        dtype = np.result_type(*(info.dtype for info in each))
        self.members = [
            Member(name, image, region, _OnStudyAxis(image.source, shared, dtype), shared)
            for (name, image), region in zip(images.items(), self.layout.regions, strict=True)
        ]
        counts = [info.max_count or 0 for info in each]
        info = ImageInfo(
            path=each[0].path.with_name("study") if each[0].path.name else Path("study"),
            format="study",
            shape=self.layout.shape,
            axis=shared.axis,
            dtype=dtype,
            n_entries=sum(info.n_entries for info in each),
            fingerprint=_fingerprint(images, self.layout),
            pixel_size_um=size,
            metadata={"synthetic": True} if all(map(_is_synthetic, each)) else {},
            max_count=max(counts) if all(counts) else None,
            compressed=any(info.compressed for info in each),
            own_mz=shared.binning is not None,
            mobility=study_steps(each),
        )
        super().__init__(info.with_facts(binning=shared.binning, **_joined_facts(self.members)))

    def __reduce__(self) -> tuple[Any, ...]:
        images = {member.name: member.image for member in self.members}
        return StudySource, (images, self.groups, self.layout), {"info": self.info}

    def check(self) -> None:
        # Each section checks its own files as it is read, which for all of them would take long.
        if self.closed:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")

    def count_sampled(self) -> int:
        return sum(member.view.count_sampled() for member in self.members)

    def _sampled(self, region: Region) -> Array:
        sampled = np.zeros(region.shape, bool)
        for member in self.members:
            if (part := member.region & region).size:
                sampled[part.within(region)] = member.view.sampled(member.own(part))
        return sampled

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        inside = [member for member in self.members if (member.region & region).size]
        ends = [end for m in inside for end in (m.region.top, m.region.bottom)]
        edges = sorted(
            {region.top, region.bottom, *(e for e in ends if region.top < e < region.bottom)}
        )
        for top, bottom in pairwise(edges if region.size else ()):
            band = replace(region, top=top, bottom=bottom)
            present = [member for member in inside if (member.region & band).size]
            if len(present) == 1 and present[0].region & band == band:
                yield from _blocks_of(present[0], band, channels)
                continue
            entries = sum(m.density * (m.region & band).shape[1] for m in present)
            if max(entries, band.shape[1]) > blocks.BLOCK_SIZE:
                for row in band.tiles(1, band.right):
                    yield from self._row(present, row, channels)
                continue
            for part in blocks.block_regions(band, int(entries), 1):
                yield self._sewn([b for m in present for b in _blocks_of(m, part, channels)], part)

    def _row(self, present: list[Member], row: Region, channels: range | None) -> Iterator[Block]:
        """Yield a row that is too long for one block, with the gaps between its sections."""
        left = row.left
        for member in present:
            part = member.region & row
            yield from self._gap(replace(row, left=left, right=part.left))
            yield from _blocks_of(member, part, channels)
            left = part.right
        yield from self._gap(replace(row, left=left))

    def _gap(self, region: Region) -> Iterator[Block]:
        return (self._sewn([], part) for part in blocks.block_regions(region, 0, 0))

    def _sewn(self, pieces: list[Block], region: Region) -> Block:
        counts, runs = np.zeros(region.shape, np.uint32), []
        for number, piece in enumerate(pieces):
            counts[piece.region.within(region)] = piece.counts
            ends = zip(piece.starts.tolist(), piece.stops.tolist(), strict=True)
            for row, (start, stop) in enumerate(ends, start=piece.region.top):
                runs.append((row, piece.region.left, number, start, stop))
        runs.sort()
        types: dict[str, Any] = {"channels": np.uint32, "intensities": self.info.dtype}
        types |= {"mz": np.float64} if self.info.own_mz else {}
        types |= {"mobility": np.float64} if self.info.mobility else {}
        entries = {
            name: np.concatenate(
                [np.empty(0, dtype), *(getattr(pieces[n], name)[a:b] for *_, n, a, b in runs)]
            )
            for name, dtype in types.items()
        }
        return Block.from_entries(region, counts, **entries)


class _OnStudyAxis(View):
    """One section, with the study's channels and type."""

    keeps_mobility = True

    def __init__(self, base: Source, shared: StudyAxis, dtype: DType) -> None:
        own_mz = shared.binning is not None
        super().__init__(base, axis=shared.axis, dtype=dtype, own_mz=own_mz)
        self._table = None if own_mz else shared.channels_of(base.info.axis)
        self._is_same = self._table is not None and np.array_equal(
            self._table, np.arange(len(shared.axis))
        )

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        base = self.base.info
        for block in map(compact, self.base.blocks(region, channels if self._is_same else None)):
            values, mz = block.intensities.astype(self.info.dtype, copy=False), None
            if self._table is None:
                numbers = nearest_channels(self.info.axis, mz := point_mz(block, base))
            else:
                with naming(base.path):
                    check_channels(block.channels, len(base.axis))
                numbers = self._table[block.channels]
            yield replace(block, channels=numbers, intensities=values, mz=mz)


def _blocks_of(member: Member, region: Region, channels: range | None) -> Iterator[Block]:
    top, left = member.region.top, member.region.left
    for block in member.view.blocks(member.own(member.region & region), channels):
        yield replace(block, region=block.region.shifted(top, left))


def _common_size(infos: list[ImageInfo]) -> tuple[float, float] | None:
    sizes = [info.pixel_size_um or (np.nan, np.nan) for info in infos]
    return infos[0].pixel_size_um if np.allclose(sizes, sizes[0], rtol=1e-6, atol=0) else None


def _is_synthetic(info: ImageInfo) -> bool:
    return info.metadata.get("synthetic") is True


def _joined_facts(members: list[Member]) -> dict[str, Any]:
    """Return what a study has of its sections' facts. Regions of one name are joined."""
    infos = [member.image.source.info for member in members]
    recipes, steps = [info.facts.recipe for info in infos], study_steps(infos)
    are_alike = all(recipe == recipes[0] for recipe in recipes)
    sections, regions, markers = [], dict[str, Array](), dict[str, tuple[float, Window]]()
    for member, info in zip(members, infos, strict=True):
        facts, region = info.facts, member.region
        own = info.pixel_size_um, len(info.axis), info.is_profile
        lacks = gaps_of(info, member.shared.axis) + mobility_gaps(info, steps) + facts.removed
        lacks += info.sections[0].lacks if len(info.sections) == 1 else ()  # a part of a study
        sections.append(
            Section(member.name, region, *own, () if are_alike else facts.recipe, lacks)
        )
        for name, runs in facts.regions.items():
            moved = runs + np.array([region.top, region.left, region.left])
            regions[name] = np.concatenate([regions.get(name, moved[:0]), moved])
        for name, marker in facts.markers.items():
            # A name that stands for another mass elsewhere must not take that section's ion.
            name += f" ({marker[0]:g})" * (markers.get(name, marker)[0] != marker[0])
            markers.setdefault(name, marker)
    smoothest = max(infos, key=lambda info: (info.facts.baseline is not None, info.smoothing))
    stated = {name: {getattr(info.facts, name) for info in infos} for name in STATED}
    return {name: values.pop() for name, values in stated.items() if len(values) == 1} | {
        "sections": tuple(sections),
        "regions": regions or None,
        "markers": markers or None,
        "baseline": smoothest.facts.baseline,
        "recipe": recipes[0] if are_alike else (),
    }


def _fingerprint(images: dict[str, MassImage], layout: Layout) -> Fingerprint | None:
    each = [image.source.info.fingerprint for image in images.values() if image.opener]
    found = [fingerprint for fingerprint in each if fingerprint is not None]
    if len(found) < len(images):
        return None
    key = hashlib.sha256(repr([*map(derived_name, images.values()), layout.regions]).encode())
    files = tuple(file for fingerprint in found for file in fingerprint.files)
    touches = tuple(touch for fingerprint in found for touch in fingerprint.touches)
    return Fingerprint(key.hexdigest()[:32], files, touches)
