"""Regularising in time neither invents nor hides dynamics. The manual states these bounds."""

import numpy as np
import pytest
import scipy.ndimage

import fastsb

PEAK_ERROR = 0.05  # of a bolus's enhancement
ARRIVAL_ERROR = 0.25  # frames, at half of the peak
EARLY_ENHANCEMENT = 0.03  # of the peak, in any frame before the bolus arrives
T2_ERROR = 0.05  # of a region's T2
PHASE_ERROR = 0.05  # radians between neighbouring echoes, as a root mean square over the tissue
FAT_FRACTION_ERROR = 0.03
EVENT_KEPT = 0.8  # of an event in one frame
EVENT_LEAK = 0.1  # of it, into any other frame
STILL_FLICKER = 0.01  # of the brightness, as a root mean square, where nothing changes

GRID, COILS, NOISE = (64, 64), 8, 0.02
Y, X = np.indices(GRID) - 32
HEAD = fastsb.simulate_object(GRID)
TISSUE = abs(HEAD) > 0.3
TURN = np.exp(1j * np.angle(HEAD))
MAPS = fastsb.simulate_maps(GRID, COILS)

SCANS = [("lines", 4, False), ("regular", 3, True), ("random", 6, True)]  # with whether the maps are estimated
every_scan = pytest.mark.parametrize("scan", SCANS, ids=lambda scan: f"{scan[0]} R={scan[1]}")


def reconstructed(truth, pattern, acceleration, own_maps):
    """With estimated maps, in the phase of the true ones."""
    masks = fastsb.sampling_mask(GRID, acceleration, pattern=pattern, frames=len(truth))
    kspace = fastsb.simulate_kspace(truth.astype(np.complex64), MAPS, noise=NOISE) * masks[:, None]
    result = fastsb.reconstruct_series(kspace, None if own_maps else MAPS)
    return result.image * np.exp(1j * np.angle((MAPS.conj() * result.maps).sum(0)))


def disc(y, x, radius):
    return np.hypot(Y - y, X - x) < radius


def mean_in(series, region):
    return (series / TURN)[:, region].mean(1)


def bolus(frames, arrival, rise):
    """A gamma variate of peak 1."""
    time = np.maximum(np.arange(frames) - arrival, 0) / rise
    return time**3 * np.exp(3 * (1 - time))


def half_rise(curve):
    first = np.argmax(curve > curve.max() / 2)
    return np.interp(curve.max() / 2, curve[first - 1 : first + 1], [first - 1, first])


@every_scan
def test_a_bolus_keeps_its_peak_and_arrival(scan):
    regions = {"artery": (disc(-14, 8, 2.5), 1.0, 5, 3), "tissue": (disc(8, -11, 6), 0.25, 8, 6)}
    truth = HEAD + TURN * sum(
        height * bolus(24, arrival, rise)[:, None, None] * region for region, height, arrival, rise in regions.values()
    )
    image = reconstructed(truth, *scan)
    for name, (region, height, arrival, _) in regions.items():
        found, true = (abs(mean_in(series, region)) for series in (image, truth))
        found, true = found - found[:3].mean(), true - true[0]
        assert found.max() == pytest.approx(true.max(), rel=PEAK_ERROR), name
        assert half_rise(found) == pytest.approx(half_rise(true), abs=ARRIVAL_ERROR), name
        assert abs(found[: arrival + 1]).max() < EARLY_ENHANCEMENT * height, name


@every_scan
def test_an_echo_train_keeps_its_t2(scan):
    times, regions = 10.0 * np.arange(1, 13), {40: disc(-12, 9, 4), 150: disc(9, -11, 4), 80: disc(-13, -8, 4)}
    t2 = np.select(list(regions.values()), list(regions), 60 + 30 * abs(HEAD))
    image = reconstructed(HEAD * np.exp(-times[:, None, None] / t2), *scan)
    for true, region in regions.items():
        decay = abs(mean_in(image, region))
        assert -1 / np.polyfit(times, np.log(decay), 1, w=decay)[0] == pytest.approx(true, rel=T2_ERROR)


FIELD = 0.3 + 0.012 * X - 0.0006 * Y**2 + 0.8 * np.exp(-((Y + 16) ** 2 + X**2) / 40)  # radians from echo to echo


@every_scan
def test_the_phase_between_echoes_is_kept(scan):
    echoes = np.arange(8)[:, None, None]
    pattern, acceleration, own_maps = scan
    own_maps &= pattern != "regular"  # pooling those gets a warning
    image = reconstructed(HEAD * np.exp((1j * FIELD - 0.06) * echoes), pattern, acceleration, own_maps)
    found = (image[1:] * image[:-1].conj()).sum(0)
    assert np.sqrt(np.mean(np.angle(found * np.exp(-1j * FIELD))[TISSUE] ** 2)) < PHASE_ERROR
    each = np.angle((image[1:] * image[:-1].conj() * np.exp(-1j * FIELD))[:, TISSUE].sum(1))
    assert abs(each).max() < PHASE_ERROR


@every_scan
def test_fat_and_water_keep_their_shares(scan):
    echoes, regions = (
        np.arange(6),
        {0.9: disc(-12, 9, 5), 0.3: disc(9, -11, 5), 0.1: disc(10, 11, 5), 0: disc(-13, -8, 4)},
    )
    fat, species = np.select(list(regions.values()), list(regions)), np.exp(1j * np.outer(echoes, [0, 2.6]))
    field = np.exp(1j * FIELD * echoes[:, None, None])
    image = reconstructed(HEAD * np.tensordot(species, [1 - fat, fat], 1) * field, *scan[:2], own_maps=False)
    for true, region in regions.items():
        water_found, fat_found = abs(np.linalg.lstsq(species, mean_in(image / field, region))[0])
        assert fat_found / (water_found + fat_found) == pytest.approx(true, abs=FAT_FRACTION_ERROR)


@pytest.mark.parametrize(("pattern", "acceleration"), [("regular", 3), ("regular", 4), ("random", 6)])
def test_maps_that_are_pooled_from_fat_and_water_get_a_warning(pattern, acceleration):
    echoes, fat = np.arange(6)[:, None, None], 0.9 * disc(-12, 9, 5) + 0.3 * disc(9, -11, 5)
    truth = HEAD * (1 - fat + fat * np.exp(2.6j * echoes)) * np.exp(1j * FIELD * echoes)
    with pytest.warns(fastsb.FastsbWarning) as caught:
        reconstructed(truth, pattern, acceleration, own_maps=True)
    assert any("changes too fast to pool" in str(warning.message) for warning in caught)


@every_scan
@pytest.mark.parametrize(("frame", "height"), [(7, 0.3), (0, -0.3)])
def test_an_event_in_one_frame_stays_there(scan, frame, height):
    region, truth = disc(-12, 9, 3), np.repeat(HEAD[None], 16, 0)
    truth[frame] += height * TURN * region
    image = reconstructed(truth, *scan)
    curve = abs(mean_in(image, region))
    shares = (curve - np.median(curve)) / height
    assert EVENT_KEPT < shares[frame] < 2 - EVENT_KEPT
    assert abs(np.delete(shares, frame)).max() < EVENT_LEAK
    elsewhere = TISSUE & ~scipy.ndimage.binary_dilation(region, iterations=2)
    assert np.sqrt(abs(image)[:, elsewhere].var(0).mean()) < STILL_FLICKER
