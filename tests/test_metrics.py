"""The measures of error, and what a notebook shows."""

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image

from fastsb._metrics import nrmse, ssim
from fastsb._pictures import html
from tests.helpers import noise

RING = np.pad(np.pad(np.zeros((4, 4)), 3, constant_values=2), 5)  # 84 bright pixels around 16 dark ones


def test_nrmse_counts_magnitudes_inside_the_outline():
    assert nrmse(RING + 1, RING) == pytest.approx(np.sqrt(100 / (84 * 4)))
    assert nrmse(1e200j * RING, 2e200 * RING) == pytest.approx(0.5)
    assert nrmse(RING.astype(np.uint8), 2 * RING.astype(np.uint8)) == pytest.approx(0.5)


def test_nrmse_of_sets_volumes_and_series():
    sets = np.stack([0.6 * RING, 0.8j * RING])
    assert nrmse(sets, RING) == nrmse(RING, sets) == pytest.approx(0, abs=1e-12)
    assert nrmse(np.stack([sets] * 5), np.stack([RING] * 5), series=True) == pytest.approx(0, abs=1e-12)
    fading = np.stack([RING, 0 * RING])
    assert nrmse(fading + 1, fading) == pytest.approx(np.sqrt(100 / (84 * 4)))
    assert nrmse(fading + 1, fading, series=True) == pytest.approx(np.sqrt(200 / (84 * 4)))


@pytest.mark.parametrize("measure", [nrmse, ssim])
@pytest.mark.parametrize(
    ("image", "reference", "message"),
    [
        (RING[:12], RING[:, :12], "different orders"),
        (np.stack([RING] * 8), RING, "same shape"),
        (RING[9], RING[9], "2 axes"),
        (RING, 0 * RING, "zero everywhere"),
        (RING * np.nan, RING, "image contains NaN"),
    ],
)
def test_what_cannot_be_compared(measure, image, reference, message):
    with pytest.raises(ValueError, match=message):
        measure(image, reference)


def test_ssim_of_flat_images_is_their_luminance_term():
    assert ssim(np.full((8, 9), 3), np.full((8, 9), 6)) == pytest.approx((1 + 1e-4) / (1.25 + 1e-4))


def test_ssim_agrees_with_scikit_image():
    theirs = pytest.importorskip("skimage.metrics").structural_similarity
    reference = np.stack([RING, 3 * RING])
    image = reference + 0.3 * noise(reference.shape)
    expected = [theirs(abs(found), wanted, data_range=6) for found, wanted in zip(image, reference, strict=True)]
    assert ssim(image, reference) == pytest.approx(np.mean(expected), rel=1e-9)


@pytest.mark.parametrize(("leading", "tiles"), [((), 1), ((4,), 2), ((15,), 3), ((4, 5), 2)])
def test_a_notebook_shows_a_few_planes_and_an_escaped_table(leading, tiles):
    page = html(np.broadcast_to(1j * RING, leading + RING.shape), {"file": "<a>.npy", "mu": 1 / 3})
    picture = Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', page)[1])))
    np.testing.assert_array_equal(picture, np.tile(RING / 2 * 255, (tiles, tiles)))
    assert "&lt;a&gt;.npy" in page
    assert ">0.3333<" in page
