"""Given maps of any magnitude give a good image, in the air too."""

import subprocess

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt

import fastsb
from tests.helpers import error, needs, noise, write_cfl

GRID = (96, 80)
TRUTH = np.pad(fastsb.simulate_object((72, 60)), [(12, 12), (10, 10)])
MAPS = fastsb.simulate_maps(GRID, 8)
MASK = fastsb.sampling_mask(GRID, 2.5, pattern="regular", calibration=20)
AWAY = distance_transform_edt(TRUTH == 0)


def scan_with(maps, sigma=0.02):
    return fastsb.simulate_kspace(TRUTH, maps, noise=sigma) * MASK


def whole_error(kspace, maps):
    image = fastsb.reconstruct(kspace, maps).image
    return error(np.linalg.norm(image.reshape(-1, *GRID), axis=0), abs(TRUTH))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("width", [1, 3, 6])
def test_maps_that_fade_to_zero_give_no_rings(width, scale):
    kspace, fading = scan_with(MAPS), np.exp(-((np.maximum(AWAY - 2, 0) / width) ** 2))
    assert whole_error(scale * kspace, scale * MAPS * fading) < 1.1 * whole_error(kspace, MAPS)


def test_a_second_set_that_is_faint_adds_no_noise():
    kspace, second = scan_with(MAPS), 0.03 * np.roll(MAPS, 4, 0)
    assert whole_error(kspace, np.stack([MAPS, second])) < 1.1 * whole_error(kspace, MAPS)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("fall", [10, 100, 300])
def test_a_steep_gradient_leaves_no_shading(fall, axis):
    maps = MAPS * fall ** -(np.indices(GRID)[axis] / GRID[axis])
    assert whole_error(scan_with(maps, 0.02 / fall), maps) < whole_error(scan_with(MAPS), MAPS)  # which has more noise


def test_spikes_in_the_air_do_not_smooth_the_object():
    kspace, ratios = scan_with(MAPS), np.where(AWAY > 2, noise(MAPS.shape) / noise(GRID, 1), MAPS)
    images = (fastsb.reconstruct(kspace, maps).image for maps in (ratios, fastsb.normalize_maps(ratios)))
    with_spikes, plain = (fastsb.nrmse(image, TRUTH) for image in images)
    assert with_spikes < 1.25 * plain


@needs("bart")
@pytest.mark.parametrize("sets", [1, 2])
def test_barts_soft_maps_serve_as_well_as_its_cropped_ones(sets, in_folder):
    write_cfl("scan", np.moveaxis(scan_with(MAPS), 0, -1)[:, :, None])
    errors = []
    for name, options in {"soft": ["-S"], "cropped": []}.items():
        subprocess.run(["bart", "ecalib", *options, f"-m{sets}", "scan", name], check=True, capture_output=True)
        (report,) = fastsb.reconstruct_files("scan.cfl", f"with_{name}", options=fastsb.Options(maps=f"{name}.cfl"))
        errors.append(error(np.linalg.norm(np.load(report.output).reshape(-1, *GRID), axis=0), abs(TRUTH)))
    assert errors[0] < 1.1 * errors[1]
