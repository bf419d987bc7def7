import typing
from importlib.resources import files

import pytest
import typer.main
import yaml

from napari_mspix.cli import app
from napari_mspix.formats import table

MANIFEST = yaml.safe_load((files("napari_mspix") / "napari.yaml").read_text("utf-8"))


@pytest.mark.parametrize("format", [*table.READERS, *table.WRITERS], ids=lambda f: f.title)
def test_the_declared_options_are_the_functions_keyword_arguments(format):
    function = format.function if isinstance(format, table.Writer) else format.module.open_source
    assert sorted(o.name for o in format.options) == sorted(table.option_names(function))
    for option in table.options_of([format]):
        hint = typing.get_type_hints(function)[option.name]
        kinds = [hint, *typing.get_args(hint)]
        literals = [typing.get_args(k) for k in kinds if typing.get_origin(k) is typing.Literal]
        assert set(option.choices) == set(*literals)
        assert option.kind in ([str] if literals else kinds)


def test_every_option_is_a_flag():
    commands = typer.main.get_command(app).commands
    for name, formats in (("info", table.READERS), ("convert", table.READERS + table.WRITERS)):
        flags = {parameter.name: parameter.opts for parameter in commands[name].params}
        assert all(flags[o.name] == [o.flag] for o in table.options_of(formats))


def test_napari_is_offered_the_files_of_every_reader():
    readers = MANIFEST["contributions"]["readers"]
    listed = {pattern for reader in readers for pattern in reader["filename_patterns"]}
    assert listed - {"*.mspix.json"} == {p for reader in table.READERS for p in reader.patterns}


def test_napari_is_offered_every_writer_with_its_suffixes():
    listed = {
        writer["command"].removeprefix("napari-mspix.write_"): writer["filename_extensions"]
        for writer in MANIFEST["contributions"]["writers"]
    }
    del listed["ome_tiff"]
    assert listed == {
        writer.name.replace("-", "_"): [writer.written_suffix, *writer.suffixes[1:]]
        for writer in table.WRITERS
    }


def test_a_file_filter_has_the_title_and_every_suffix():
    filters = {writer.name: writer.file_filter for writer in table.WRITERS}
    assert (filters["imzml"], filters["openmsi"]) == ("imzML (*.imzML)", "OpenMSI (*.h5 *.hdf5)")
