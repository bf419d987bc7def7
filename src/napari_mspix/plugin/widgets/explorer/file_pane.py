"""The image's facts, its ion index, and saving the work."""

from qtpy.QtWidgets import QPlainTextEdit

from napari_mspix.engine.cache import describe_size
from napari_mspix.exports.description import describe
from napari_mspix.plugin import saved_work
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import importing, parts
from napari_mspix.work import storage

#: With fewer entries than this, a scan is already quicker than the eye.
_LARGE_ENTRIES = 10**8


class FilePane(parts.Pane):
    aspects = ("file",)

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.facts = QPlainTextEdit()
        self.facts.setReadOnly(True)
        self.facts.setMinimumHeight(40)
        self.index = IndexOffer(space, always=True)
        self.reopen = self.button("Options…", "Open again with other import options", self._reopen)
        self.save = self.button("Save work…", "Kept ions, ROIs, calibration, alignment", self._save)
        self.fill((self.facts, 1), parts.row(self.index, self.reopen, self.save))

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        facts = describe(exploration.image).items()
        self.facts.setPlainText("\n".join(f"{key}: {value}" for key, value in facts))
        self.reopen.native.setVisible(importing.has_options(exploration.original))

    def _reopen(self, exploration: Exploration) -> None:
        importing.reopen(self.space.viewer, exploration.original)

    def _save(self, exploration: Exploration) -> None:
        work, kinds = saved_work.snapshot(exploration), f"Saved work (*{storage.WORK_SUFFIX})"
        if path := parts.ask_save_path(self, exploration, storage.WORK_SUFFIX, kinds):
            storage.save_work(work, path, overwrite=True)


class IndexOffer(parts.Pane):
    """A button that builds the ion index and says what it costs; by default for large files."""

    aspects = ("file",)

    def __init__(self, space: Workspace, always: bool = False) -> None:
        super().__init__(space)
        self._always = always
        tooltip = "Make ion images much quicker. It takes this much room in the cache folder."
        self.build = self.button("", tooltip, Exploration.build_index)
        space.jobs.changed.connect(self._on_switched)
        self.fill(self.build, margin=0)

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        image, info = exploration.image, exploration.image.source.info
        large = info.n_entries * (5 if info.compressed else 1) > _LARGE_ENTRIES
        building = any(job.key == (exploration, "index") for job in self.space.jobs.active)
        possible = info.fingerprint is not None and not (image.has_index or building)
        self.build.text = f"Build index ({describe_size(image.index_size)})"
        self.build.native.setVisible(possible and (large or self._always))
