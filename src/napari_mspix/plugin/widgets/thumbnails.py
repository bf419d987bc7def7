"""Small pictures of ion images."""

import numpy as np
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QImage, QPixmap

from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.plugin.layers import images
from napari_mspix.session.gallery import UNSAMPLED


def as_pixmap(shades: Array, image: MassImage, room: QSize) -> QPixmap:
    """Return a thumbnail in viridis, in the image's proportions and as large as fits."""
    colors = images.color_table("viridis")[:UNSAMPLED]
    pixels = np.rint(255 * np.vstack([colors, np.zeros(4)])).astype(np.uint8)[shades]
    data, (rows, columns) = pixels.tobytes(), shades.shape
    picture = QImage(data, columns, rows, QImage.Format.Format_RGBA8888).copy()
    sides = np.multiply(image.shape, image.pixel_size_um or 1)
    height, width = np.rint(sides * min((room.height(), room.width()) / sides)).clip(8).astype(int)
    modes = Qt.TransformationMode
    mode = modes.FastTransformation if width > columns else modes.SmoothTransformation
    size = QSize(int(width), int(height))
    return QPixmap.fromImage(picture.scaled(size, Qt.AspectRatioMode.IgnoreAspectRatio, mode))
