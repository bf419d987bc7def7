import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import napari_mspix
from napari_mspix.formats.pictures import open_picture, panoramas
from napari_mspix.model.geometry.affine import transform
from tests.formats.instruments.files import write_mcd


def test_a_real_panorama_is_dark_where_the_nuclei_are(shared_data):
    path = shared_data / "instruments/imc/20210305_NE_mockData1.mcd"
    with napari_mspix.open(path) as image, napari_mspix.open(path, image=1) as elsewhere:
        (panorama,) = panoramas(image)
        assert (panorama.title, panoramas(elsewhere)) == ("Panorama_001", [])
        nuclei = ndimage.gaussian_filter(
            np.asarray(image.ion_image(image.axis.names[-1]), float), 2
        )
    picture = open_picture(path, panorama.number)
    assert (picture.shape, picture.pixel_size_um) == ((162, 193), (1, 1))
    dark = -picture.resampled(panorama.matrix, nuclei.shape)[..., 0]
    views = [
        dark,
        dark[::-1],
        dark[:, ::-1],
        *(np.roll(dark, n, k) for n in (-6, 6) for k in (0, 1)),
    ]
    matches = [np.corrcoef(view.ravel(), nuclei.ravel())[0, 1] for view in views]
    assert matches[0] == max(matches) > 0.7


def test_a_turned_panorama_with_other_pixels_lands_by_its_corners(tmp_path):
    records = [(x, y, 0, 1) for y in range(3) for x in range(4)]
    path = write_mcd(tmp_path / "a.mcd", [((3, 4), records)], [("Ir(191)", "DNA")])
    Image.new("RGB", (20, 10)).save(stream := io.BytesIO(), "png")
    data, xml = path.read_bytes().split("<MCDSchema".encode("utf-16-le"))
    start, data = len(data), data + bytes(161) + stream.getvalue() + bytes(1)
    # Its top edge runs down the slide, in pixels of 4 µm. The acquisition's are 2 µm high.
    corners = [(120, 240), (120, 160), (80, 160), (80, 240)]
    added = "<Panorama><ID>2</ID><SlideID>1</SlideID>"
    for n, (x, y) in enumerate(corners, start=1):
        added += f"<SlideX{n}PosUm>{x}</SlideX{n}PosUm><SlideY{n}PosUm>{y}</SlideY{n}PosUm>"
    added += f"<ImageStartOffset>{start}</ImageStartOffset>"
    added += f"<ImageEndOffset>{len(data)}</ImageEndOffset></Panorama>"
    for n, (x, y) in enumerate([(100, 200), (104, 200), (104, 194), (100, 194)]):
        added += f"<ROIPoint><AcquisitionROIID>1</AcquisitionROIID><OrderNumber>{n}</OrderNumber>"
        added += f"<SlideXPosUm>{x}</SlideXPosUm><SlideYPosUm>{y}</SlideYPosUm></ROIPoint>"
    text = xml[:-9].decode("utf-16-le").replace("</MCDSchema>", f"{added}</MCDSchema>")
    path.write_bytes(data + f"<MCDSchema{text}".encode("utf-16-le"))
    with napari_mspix.open(path) as image:
        (panorama,) = panoramas(image)
    # The centre of the panorama's pixel (4, 10) is at x = 102 and y = 198.
    assert transform(np.array(panorama.matrix), (4, 10)) == pytest.approx((0.5, 1.5))
    assert open_picture(path).pixel_size_um == (4, 4)
    with pytest.raises(napari_mspix.MassImageError, match="no panorama 1"):
        open_picture(path, 1)
