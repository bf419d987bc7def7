"""Pin this version's public names, and keep small files that it writes.

``python -m tests.released.record`` only ever adds.
"""

import dataclasses
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import typer.main
from npe2 import PluginManifest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.cli import app
from napari_mspix.formats import table
from napari_mspix.formats.openmsi.analyses import Clusters, Components, write_analyses

HERE = Path(__file__).parent
MODULES = ("", ".analysis", ".plugin", ".formats.openmsi.analyses", ".formats.massvision")

# What the kept files hold. Never change these.
CUBE = (np.arange(3 * 4 * 5).reshape(3, 4, 5) ** 3 % 7 * 100).astype("u2")
CUBE[0, :2] = 0
MZ = [22.9892, 38.9632, 86.0964, 184.0733, 760.5851]
SAMPLED = np.arange(12).reshape(3, 4) > 0
LABELS = (np.arange(12).reshape(3, 4) % 3).astype("u1")
SHAPE = analysis.Shape("core µ", "#ff8000", "polygon", [(0, 0), (0, 3), (2, 0)])


def saved_work(folder: Path) -> analysis.SavedWork:
    ion = analysis.KeptIon("Na", nm.Window(22.9, 23.1), "red", "tic", (0.0, 0.5), visible=False)
    return analysis.SavedWork(
        analysis.SavedSource((folder / "mspix.mspix",)),
        selection=nm.Window(38.9, 39),
        normalize=nm.Window(184, 184.1),
        ions=(ion,),
        shapes=(SHAPE,),
        calibration=analysis.fit_mz_correction([22.9892], [22.99], ["Na+"]),
        alignment=analysis.Alignment(
            [(0, 0), (0, 8), (8, 0)], [(0, 0), (0, 2), (2, 0)], np.diag([0.25, 0.25, 1])
        ),
    )


def public_api() -> Iterator[str]:
    """Yield one line for each name, parameter, format option, flag and plugin command."""
    for suffix in MODULES:
        module = importlib.import_module(f"napari_mspix{suffix}")
        for name in module.__all__:
            yield from _describe(f"nm{suffix}.{name}", getattr(module, name))
    for reader in table.READERS:
        yield from (
            f"open {reader.module_name} {o}" for o in table.option_names(reader.module.open_source)
        )
    for writer in table.WRITERS:
        yield f"write {writer.name} {writer.suffixes[0]}"
        yield from (
            f"write {writer.name} {option}" for option in table.option_names(writer.function)
        )
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {flag}" for p in command.params for flag in p.opts)
    contributions = PluginManifest.from_distribution("napari-mspix").contributions
    yield from (f"plugin {command.id}" for command in contributions.commands)
    yield from (f"widget {widget.display_name}" for widget in contributions.widgets)
    yield from (f"sample {sample.key}" for sample in contributions.sample_data)


def _describe(name: str, value: object) -> Iterator[str]:
    yield name
    if inspect.isfunction(value) or inspect.ismethod(value) or dataclasses.is_dataclass(value):
        parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
        for position, parameter in enumerate(parameters):
            if not parameter.name.startswith("_"):
                place = position if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else "*"
                default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
                yield f"{name} {place} {parameter.name}{default}"
    if inspect.isclass(value) and not issubclass(value, BaseException):
        for member in (member for member in dir(value) if not member.startswith("_")):
            yield from _describe(f"{name}.{member}", getattr(value, member))


def main() -> None:
    pinned = HERE / "api.txt"
    lines = {*public_api(), *(pinned.read_text("utf-8").splitlines() if pinned.exists() else ())}
    pinned.write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
    folder = HERE / nm.__version__
    if folder.exists():
        return
    folder.mkdir()
    details = {"pixel_size_um": (2, 3), "sampled": SAMPLED, "metadata": {"operator": "é"}}
    image = nm.MassImage.from_array(CUBE, MZ, **details)
    for writer in (own for own in table.WRITERS if not own.is_table):  # the peers read tables
        nm.write(image, folder / f"{writer.name}{writer.written_suffix}", writer.name)
    nm.write(image, folder / "continuous.imzML", mode="continuous")
    factors = Components("factors", CUBE.transpose(2, 0, 1)[:2] / 4, np.eye(2, 5), np.array(MZ))
    write_analyses(image, folder / "analyses.h5", [Clusters("regions", LABELS), factors])
    work = analysis.save_work(saved_work(folder), folder / "work.mspix.json")
    work.write_text(re.sub(r'"absolute": ".*?"', '"absolute": "/moved/a.mspix"', work.read_text()))
    analysis.write_geojson([SHAPE], folder / "rois.geojson")


if __name__ == "__main__":
    main()
