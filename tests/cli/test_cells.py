import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from napari_mspix.cli import app


def test_an_mcd_with_a_mask_for_each_acquisition_gives_steinbocks_tables(shared_data):
    if not (folder := shared_data / "cells").exists():
        pytest.skip("the public files are not here")
    command = ["cells", str(shared_data / "instruments/imc/20210305_NE_mockData1.mcd")]
    masks = [f"--mask={folder}/mask_00{n}.tiff" for n in (3, 1, 2)]
    result = CliRunner().invoke(app, [*command, *masks, "--hot-pixels", "50"])
    wanted = np.vstack([pd.read_csv(folder / f"intensities_00{n}.csv") for n in (1, 2, 3)])
    assert_allclose(pd.read_csv(io.StringIO(result.stdout)).iloc[:, [1, *range(6, 11)]], wanted)
    assert "Give --mask" in CliRunner().invoke(app, command).stderr
