import importlib

import pytest
import typer.main

from napari_mspix.cli import app
from scripts import reference
from tests.released.record import MODULES


def committed(page):
    return (reference.FOLDER / page).read_text("utf-8")


@pytest.mark.parametrize("page", reference.PAGES)
def test_the_reference_is_up_to_date(page):
    is_current = committed(page) == reference.page_text(page)
    assert is_current, f"docs/reference/{page} is out of date; run python -m scripts.reference."


@pytest.mark.parametrize("suffix", MODULES)
def test_every_public_name_has_an_entry(suffix):
    module, text = f"napari_mspix{suffix}", committed("python.md")
    for name in importlib.import_module(module).__all__:
        assert f"\n### {reference.MODULES[module]}.{name}\n" in text


def test_every_flag_is_listed_under_its_command_or_among_the_shared_ones():
    text = committed("command-line.md")
    shared = text[text.index("\n## Flags for") :]
    for name, command in typer.main.get_command(app).commands.items():
        own = text.partition(f"\n### {name}\n")[2].partition("\n#")[0]
        assert own
        for flag in (flag for p in command.params for flag in p.opts if flag.startswith("-")):
            assert flag in own + shared, f"{name} {flag}"
