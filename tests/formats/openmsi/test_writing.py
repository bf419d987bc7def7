import json
from dataclasses import replace

import h5py
import numpy as np

import napari_mspix as nm
from napari_mspix.formats.openmsi.analyses import Components, read_analyses, write_analyses
from tests.formats.openmsi.files import CUBE, MZ, SAMPLED


def test_the_file_follows_the_rules_that_bastet_needs(tmp_path):
    image = nm.MassImage.from_array(CUBE, MZ, metadata={"instrument": {"name": "TOF"}})
    path = nm.write(image, tmp_path / "a.h5")
    assert path.read_bytes()[8] == 0  # the oldest superblock
    with h5py.File(path) as file:
        group = file["entry_0/data_0"]
        assert group["format"][:].tolist() == [b"full_cube"]
        assert file["entry_0/instrument/name"][:].tolist() == [b"TOF"]
        kinds = [node.attrs["omsi_type"] for node in (file, group.parent, group)]
        assert kinds == ["omsi_file", "omsi_file_experiment", "omsi_file_msidata"]
        assert [name for name in group if name.startswith("data_")] == ["data_0"]
        np.testing.assert_array_equal(group["data_0"], CUBE)
        np.testing.assert_array_equal(group["mz"], MZ)


def test_what_the_format_lacks_survives_a_round_trip(tmp_path):
    metadata = {"operator": "Zoë", "a/b": [1, None]}
    source = nm.MassImage.from_array(
        CUBE, MZ, pixel_size_um=(30, 50), sampled=SAMPLED, metadata=metadata
    ).source
    axis = nm.Axis(MZ, "time", tuple("abcdefghijkl"), np.arange(12.0), centroid=False)
    source.info = replace(source.info, axis=axis)
    path = nm.write(nm.MassImage(source), tmp_path / "a.h5")
    with nm.open(path) as image, nm.open(path, transpose=True) as turned:
        assert (image.pixel_size_um, turned.pixel_size_um) == ((30, 50), (50, 30))
        assert (image.axis.kind, image.axis.names, image.axis.centroid) == (
            "time",
            axis.names,
            False,
        )
        assert {key: image.metadata[key] for key in metadata} == metadata
        np.testing.assert_array_equal(image.axis.uncalibrated, range(12))
        np.testing.assert_array_equal(image.sampled(), SAMPLED)
        np.testing.assert_array_equal(turned.sampled(), SAMPLED.T)


def test_the_file_has_what_the_specifications_examples_and_bastet_read(tmp_path):
    image = nm.MassImage.from_array(CUBE, MZ, metadata={"operator": "Zoë"})
    components = Components("axes", np.ones((2, *CUBE.shape[:2])), np.eye(2, 12), MZ, "pca")
    write_analyses(image, tmp_path / "a.h5", [components])
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file["entry_0/instrument/mz"], MZ)
        assert isinstance(file["entry_0/sample"], h5py.Group)
        assert file["entry_0/analysis_0/analysis_type"][:].tolist() == [b"generic"]
        names = []
        file.visit(names.append)
        (text,) = (file[n] for n in names if "data_0" in n and file[n].attrs.get("isjson"))
        assert text.shape == ()
        assert json.loads(text[()])["metadata"]["operator"] == "Zoë"
    assert read_analyses(tmp_path / "a.h5")[0].method == "pca"
