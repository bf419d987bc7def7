import pickle
import warnings

import dask.array as da
import h5py
import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.openmsi.analyses import (
    Clusters,
    Components,
    read_analyses,
    write_analyses,
    writing,
)
from tests.conftest import open_files
from tests.damage import ROUNDS, damaged
from tests.formats.openmsi.files import CUBE, MZ, analysis, full_cube
from tests.images import dense

RANDOM = np.random.default_rng(0)
HO, WO = RANDOM.random((6, 9, 2)), RANDOM.random((3, 2))
CLUSTERS, CENTERS = RANDOM.integers(-1, 4, (6, 9)), RANDOM.random((4, 5))
PEAK_MZ = np.array([300.0, 100.0, 200.0])


@pytest.fixture
def analysed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        full_cube(file)
        full_cube(file, "entry_0/data_1")
        raw, peaks = "/entry_0/data_0", "/entry_0/analysis_0"
        analysis(file, peaks, "findpeaks_global", raw, peak_cube=CUBE[..., :3], peak_mz=PEAK_MZ)
        nmf = analysis(file, "entry_0/analysis_1", "nmf", peaks, ho=HO, wo=WO)
        nmf["parameter/numComponents"] = [2]
        nmf["analysis_class"] = np.frombuffer(b"cno_such_module\nClass\n.", "u1")
        results = {"clusters": CLUSTERS, "centers": CENTERS}
        analysis(file, "entry_0/analysis_2", "kmeans", f"C:/x/a.h5:{raw}", "[:,:,2:7]", **results)
    return tmp_path / "a.h5"


def test_a_peak_cube_is_a_further_image(analysed):
    assert nm.list_images(analysed)[2:] == ["peak cube (/entry_0/analysis_0)"]
    with nm.open(analysed, image=2) as image:
        assert image.mz.tolist() == [100, 200, 300]
        np.testing.assert_array_equal(dense(image), CUBE[..., [1, 2, 0]])


@pytest.mark.parametrize("transpose", [False, True])
def test_results_come_with_the_axis_of_their_input(analysed, transpose):
    nmf, kmeans = pickle.loads(pickle.dumps(read_analyses(analysed, transpose=transpose)))
    assert (nmf.name, nmf.method, nmf.parameters) == ("nmf", "nmf", {"numComponents": 2})
    np.testing.assert_array_equal(nmf.images, HO.T if transpose else HO.transpose(2, 0, 1))
    np.testing.assert_array_equal(nmf.mz, [100, 200, 300])
    np.testing.assert_array_equal(nmf.spectra, WO[[1, 2, 0]].T)
    np.testing.assert_array_equal(kmeans.labels, (CLUSTERS.T if transpose else CLUSTERS) + 1)
    np.testing.assert_array_equal(kmeans.centers, CENTERS)
    np.testing.assert_array_equal(kmeans.mz, MZ[2:7])
    assert not open_files(analysed.parent)


def test_results_belong_to_the_images_that_they_derive_from(analysed):
    found = [[result.method for result in read_analyses(analysed, image=k)] for k in range(3)]
    assert found == [["nmf", "kmeans"], [], ["nmf"]]


def test_a_result_that_does_not_fit_is_left_out_with_a_warning(analysed):
    with h5py.File(analysed, "a") as file:
        analysis(file, "entry_0/analysis_3", "nmf", "/entry_0/data_0", ho=HO[:3], wo=WO)
    with pytest.warns(nm.MassImageWarning, match="1 of its analyses.*analysis_3/ho"):
        assert len(read_analyses(analysed)) == 2


def test_damaged_analyses_read_or_are_refused(analysed):
    original, messages = analysed.read_bytes(), []
    for seed in range(ROUNDS):
        analysed.write_bytes(damaged(original, np.random.default_rng(seed)))
        try:
            with warnings.catch_warnings(action="ignore", category=nm.MassImageWarning):
                for result in read_analyses(analysed):
                    (result.images if isinstance(result, Components) else result.labels).compute()
        except nm.MassImageError as error:
            messages.append(str(error))
    assert messages
    assert all(str(analysed) in message for message in messages)


def test_stored_results_follow_the_format_and_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "SLAB_VALUES", 20)
    parameters = {
        "seed": 0,
        "tolerance": 0.5,
        "scale": True,
        "by": "tic",
        "peaks": [[1, 2]],
        "x": None,
    }
    images = da.from_array(HO.transpose(2, 0, 1), chunks=(2, 4, 2))
    results = [
        Components("PCA", images, WO.T, MZ[:3], "pca", parameters, {"execution_time": 1.5}),
        Clusters("régions", (CLUSTERS + 1).astype("u1")),
    ]
    peaks = [nm.Window(mz, mz) for mz in MZ[:3]]
    path = write_analyses(
        nm.MassImage.from_array(CUBE, MZ), tmp_path / "a.h5", results, peaks=peaks
    )
    with h5py.File(path) as file:
        group = file["entry_0/analysis_0"]
        np.testing.assert_array_equal(group["ho"], HO)
        np.testing.assert_array_equal(group["wo"], WO)
        source = file[group["dependency/msidata/main_name"][0]]
        np.testing.assert_array_equal(source["data_0"], CUBE[..., :3])
        np.testing.assert_array_equal(file["entry_0/analysis_1/clusters"], CLUSTERS)
        assert file["entry_0/analysis_1/analysis_type"][0].endswith(b".omsi_kmeans")
        assert "parameter" in file["entry_0/analysis_1"]
    pca, kmeans = read_analyses(path)
    assert (pca.name, pca.method, pca.parameters, kmeans.name) == (
        "PCA",
        "pca",
        parameters,
        "régions",
    )
    assert pca.run_info["execution_time"] == 1.5
    assert nm.__version__ in pca.run_info["software"]
    np.testing.assert_array_equal(pca.images, images)
    np.testing.assert_array_equal(pca.mz, MZ[:3])
    np.testing.assert_array_equal(kmeans.labels, CLUSTERS + 1)


@pytest.mark.parametrize(
    "result",
    [
        Components("a", HO, WO.T),
        Components("a", HO.transpose(2, 0, 1), WO.T, MZ),
        Clusters("a", HO[..., 0]),
        Clusters("a", CLUSTERS, parameters={"/entry_0": 1}),
    ],
)
def test_results_that_do_not_fit_leave_no_file(tmp_path, result):
    with pytest.raises(nm.MassImageError):
        write_analyses(nm.MassImage.from_array(CUBE, MZ), tmp_path / "a.h5", [result])
    assert not list(tmp_path.iterdir())


def test_the_images_own_file_is_never_replaced(analysed):
    with nm.open(analysed) as image, pytest.raises(nm.MassImageError, match="read from there"):
        write_analyses(image, analysed, [], overwrite=True)
