"""Taking some ions, such as those of the matrix, out of every spectrum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_mspix.engine.entries import compact, select_entries
from napari_mspix.engine.entries.windows import WindowSet
from napari_mspix.engine.image import MassImage, derive
from napari_mspix.engine.views import View
from napari_mspix.exports.description import counted, some_of
from napari_mspix.formats.study.sections import rejoined, section_images
from napari_mspix.ions import Ions, resolve, single
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.mz.mobility import describe_mobility
from napari_mspix.model.progress import Progress


@checked
def remove_ions(image: MassImage, windows: Ions) -> MassImage:
    """Return the image without some ions, which then count as not measured.

    They are gone from its peaks, its TIC and whatever is made of those. The result reads from
    `image`, which must stay open.

    Examples
    --------
    >>> clean = remove_ions(slide, off_tissue(slide, tissue, peaks))  # doctest: +SKIP
    """
    given = (single(ion, "what to remove") for ion in resolve(image, windows))
    return derive(image, RemoveIons(tuple(given)))


@dataclass(frozen=True)
class RemoveIons(Step):
    name, title, rank = "remove_ions", "removal of ions", 50

    windows: tuple[Selection, ...] = ()

    def __str__(self) -> str:
        names = [
            w if isinstance(w, str) else f"{w.position:.7g}{describe_mobility(w.mobility)}"
            for w in self.windows
        ]
        listed = f" ({some_of(names)})" * bool(names)
        return f"Every spectrum was cleared of {counted(len(names), 'ion')}{listed}."

    def code(self, image: str) -> str:
        each = (
            repr(w)
            if isinstance(w, str)
            else f"nm.Window({w.low!r}, {w.high!r}, centroid={w.centroid!r}"
            + (f", mobility={w.mobility!r})" if w.mobility else ")")
            for w in self.windows
        )
        return "\n".join([f"analysis.{self.name}({image}, [", *(f"    {w}," for w in each), "])"])

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        if len(image.sections) < 2:
            source: Source = _Without(image.source, self.windows)
        else:  # each section's own file is quicker than the study
            sections = {name: derive(own, self) for name, own in section_images(image).items()}
            source = rejoined(image, sections)
            source.on_close += [section.close for section in sections.values()]
        source.info = source.info.with_facts(removed=(*source.info.facts.removed, *self.windows))
        return source


class _Without(View):
    keeps_mobility = True

    def __init__(self, base: Source, removed: tuple[Selection, ...]) -> None:
        super().__init__(base)
        names = base.info.axis.names or ()
        own = [window for window in removed if not isinstance(window, str) or window in names]
        self._windows = WindowSet.of(base.info, own)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for block in map(compact, self.base.blocks(region, channels)):
            stays = np.ones(block.n_entries, bool)
            stays[self._windows.pairs(block)[0]] = False
            yield select_entries(block, stays)
