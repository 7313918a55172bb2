"""Arrays as PNG images, pixel for pixel."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image

from spectralct._checks import Array

LARGEST = 384  # pixels along a side


def _png(image: Image.Image) -> bytes:
    png = io.BytesIO()
    image.save(png, "png", compress_level=1)
    return png.getvalue()


def grey(values: Array, window: tuple[float, float]) -> bytes:
    """NaN is black. Each axis is thinned on its own."""
    levels = np.clip(
        (np.nan_to_num(values, nan=window[0]) - window[0]) * (255 / (window[1] - window[0])), 0, 255
    )
    image = Image.fromarray(np.rint(levels).astype(np.uint8))
    return _png(image.reduce((-(-image.width // LARGEST), -(-image.height // LARGEST))))


def coloured(indices: Array, colours: Sequence[str]) -> bytes:
    """Where it is thinned, the highest index stands for its neighbours."""
    for axis, size in enumerate(indices.shape):
        indices = np.maximum.reduceat(indices, np.arange(0, size, -(-size // LARGEST)), axis)
    image = Image.fromarray(indices)
    image.putpalette(bytes.fromhex("".join(x.removeprefix("#") for x in colours)))
    return _png(image)
