"""Writing the work up, and doing it again."""

from functools import partial

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving
from napari_mspix.plugin.widgets.pane import Pane


class MethodsPanel(Pane):
    title = "Methods"
    hint = "To carry on another day, press Save, and later open the file that it writes."

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.methods = self.button("Methods text…", "", partial(saving.methods, self))
        self.script = self.button("Script…", "", partial(saving.script, self))
        self.replay = self.button("Apply to other files…", "", partial(saving.replay, self))
        self.fill(
            self.methods,
            parts.note("Every step and test with its parameters and references, for a paper.\n"),
            self.script,
            parts.note("Python that makes the same table, tests and figure.\n"),
            self.replay,
            parts.note(
                "Does these steps to other files, and writes their table, tests, figure and "
                "methods text into a folder."
            ),
            parts.STRETCH,
        )
