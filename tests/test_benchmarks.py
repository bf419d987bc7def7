"""The benchmarks check their own values; at toy size this keeps them working."""

import importlib

import pytest

from benchmarks import harness
from benchmarks.__main__ import SUITES


@pytest.mark.long
@pytest.mark.parametrize("suite", SUITES)
def test_a_suite_runs_at_toy_size(suite, tmp_path, capsys, monkeypatch, request):
    module = importlib.import_module(f"benchmarks.{suite}")
    if suite in ("viewer", "clicks", "first", "rois"):
        request.getfixturevalue("npe2pm").register("napari-mspix")
        make = request.getfixturevalue("make_napari_viewer")
        monkeypatch.setattr("napari.Viewer", lambda: make(show=True))
    if suite == "clicks":
        monkeypatch.setattr(module, "_CLICKS", 2)
    if suite == "first":
        monkeypatch.setattr(module, "_when_new", lambda _, function, paths: function(paths, 0))
    if hasattr(module, "peak_memory") and suite != "giga":  # one new process is enough to try
        monkeypatch.setattr(module, "peak_memory", lambda function, *a: harness._watch(function, a))
    module.run(harness.Run(tmp_path, toy=True))
    rows = capsys.readouterr().out.splitlines()
    assert rows
    assert all(row.count("|") == 6 for row in rows)
