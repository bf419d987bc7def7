"""The image's facts, its ion index, and saving the work."""

from qtpy.QtWidgets import QPlainTextEdit

from napari_mspix.engine.cache import describe_size
from napari_mspix.exports.description import describe
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import importing, parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import ahead, analyses, studies
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.storage import WORK_SUFFIX


class FilePane(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.facts = QPlainTextEdit()
        self.facts.setReadOnly(True)
        self.facts.setMinimumHeight(40)
        self.index = IndexOffer(link, always=True)
        self.reopen = self.button("Options…", "Open again with other import options", self._reopen)
        self.save_work = self.button(
            "Save work…", "All that you made or set, for every open image", self._save
        )
        self.combine = self.button("Combine", "Make one study of the open images", self._combine)
        self.fill((self.facts, 1), parts.row(self.index, self.reopen, self.combine, self.save_work))

    def watched(self, exploration: Exploration) -> object:
        is_building = self.space.jobs.is_busy((exploration, "index"))
        return exploration.image, is_building, len(self.space.explorations)

    def refresh(self, exploration: Exploration) -> None:
        self.combine.native.setVisible(len(self.space.explorations) > 1)
        facts = describe(exploration.image).items()
        self.facts.setPlainText("\n".join(f"{key}: {value}" for key, value in facts))
        self.reopen.native.setVisible(importing.has_options(exploration.sources.original))

    def _combine(self, _: Exploration) -> None:
        studies.combine(self.space, self.space.explorations)

    def _reopen(self, exploration: Exploration) -> None:
        importing.reopen(self.link.viewer, exploration.sources.original)

    def _save(self, exploration: Exploration) -> None:
        self.space.work()  # it says so now if there is nothing that could be opened again
        kinds = f"Saved work (*{WORK_SUFFIX})"
        if path := parts.ask_save_path(self, exploration.image.path, WORK_SUFFIX, kinds):
            self.space.save_work(path)


class IndexOffer(Pane):
    """A button that builds the ion index and says what it costs; by default for large files."""

    def __init__(self, link: ViewerLink, always: bool = False) -> None:
        super().__init__(link)
        self._always = always
        tooltip = "Make ion images much quicker. It takes this much room in the cache folder."
        self.build = self.button("", tooltip, analyses.build_index)
        self.space.jobs.changed.connect(self.follow)
        self.fill(self.build, margin=0)

    def watched(self, exploration: Exploration) -> object:
        return exploration.image, self.space.jobs.is_busy((exploration, "index"))

    def refresh(self, exploration: Exploration) -> None:
        image, info = exploration.image, exploration.image.source.info
        large = ahead.gains_by_index(exploration.sources.original)
        building = self.space.jobs.is_busy((exploration, "index"))
        possible = info.fingerprint is not None and not (image.has_index or building)
        self.build.text = f"Build index ({describe_size(image.index_size)})"
        self.build.native.setVisible(possible and (large or self._always))
