import anndata
import numpy as np
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from peers.conftest import PIXEL_SIZE_UM


def test_anndata_reads_a_study(case, tmp_path):
    study = nm.combine({"wild type": case.image, "é/2": case.image})
    windows = {"high": nm.Window(600, 900), "low": nm.Window(100, 400)}
    segments, corner = (
        analysis.kmeans(study, [*windows.values()], 2),
        nm.Roi.rectangle((0, 0), (3, 3)),
    )
    path = nm.write(
        study, tmp_path / "a.h5ad", peaks=windows, rois={"corner": corner}, segments=segments
    )

    found = anndata.read_h5ad(path)
    assert found.shape == (2 * len(case.spectra), 2)
    assert (found.var_names.tolist(), found.var["mz"].tolist()) == (["high", "low"], [750, 250])
    assert found.obs_names.is_unique
    for row, (x, y, name) in zip(
        found.X.toarray(), found.obs[["x", "y", "section"]].to_numpy(), strict=True
    ):
        mz, values = case.spectra[
            x - study.sections[name].left + 1, y - study.sections[name].top + 1
        ]
        sums = [values[(mz >= w.low) & (mz <= w.high)].sum(dtype=float) for w in windows.values()]
        np.testing.assert_allclose(row, sums, rtol=1e-15)
    x, y = found.obs["x"].to_numpy(), found.obs["y"].to_numpy()
    assert_array_equal(found.obsm["spatial"], np.column_stack([x, y]) * PIXEL_SIZE_UM[::-1])
    assert_array_equal(found.obs["roi"] == "corner", (x <= 3) & (y <= 3))
    assert_array_equal(found.obs["segment"].cat.codes + 1, segments.labels().compute()[y, x])
