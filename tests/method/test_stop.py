"""A run stops once it has settled, and says so if it has not."""

import re
import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import fastsb
from fastsb import FastsbWarning, Settings
from fastsb._method import solve
from fastsb._method.audit import convergence_fault
from fastsb._method.bregman import History, StoppingRule
from fastsb._method.solve import MOST_ITERATIONS
from tests.helpers import magnitude_error, noise, scan
from tests.reference import ifft


@pytest.mark.parametrize(("sigma", "acceleration"), [(0.005, 4), (0.02, 3), (0.1, 2)])
def test_running_on_after_the_stop_gains_little(sigma, acceleration):
    kspace, maps, truth = scan((96, 96), 8, sigma, acceleration)
    stopped, longer = (fastsb.reconstruct(kspace, maps, settings=s) for s in (Settings(), Settings(n_outer=150)))
    assert stopped.settings.n_outer == len(stopped.data_residuals) < MOST_ITERATIONS
    assert len(longer.data_residuals) == 150
    assert magnitude_error(stopped.image, truth) == pytest.approx(magnitude_error(longer.image, truth), rel=0.2)


def test_a_count_is_kept_to():
    count = 20
    assert len(fastsb.reconstruct(*scan()[:2], settings=Settings(n_outer=count)).data_residuals) == count


def test_a_run_that_is_still_moving_at_the_cap_says_so(monkeypatch):
    kspace, maps, truth = scan(acceleration=4)
    monkeypatch.setattr(solve, "MOST_ITERATIONS", 6)
    far = 30 * truth[::-1]
    with pytest.warns(FastsbWarning) as caught:
        fastsb.reconstruct(kspace, maps, initial=far)
    assert re.search("had not settled after 6 iterations.*n_outer", str(caught[0].message))
    with warnings.catch_warnings(action="error"):  # a user who ends the run knows
        fastsb.reconstruct(kspace, maps, initial=far, callback=lambda progress: progress.iteration == 5)


def test_a_run_that_diverges_says_so():
    growth = iter(1.2 ** np.arange(MOST_ITERATIONS))
    with pytest.warns(FastsbWarning) as caught:
        fastsb.reconstruct(*scan()[:2], denoiser=lambda image, sigma: image + 0.1 * next(growth))
    assert "did not converge" in str(caught[0].message)


FALLING = [0.5, 0.2, 0.1, 0.06, 0.05, 0.045, 0.044, 0.043]
SETTLED = 0.004
ROUGH, SMOOTH = noise((1, 32, 32)), np.ones((1, 32, 32), complex)


def steps(last, decay, count=12):
    """Of these lengths, over the image's brightness."""
    return History(moved=list((last * decay ** np.arange(1 - count, 1.0)) ** 2))


def test_a_run_has_settled_once_its_steps_are_short_but_not_in_its_first_few():
    rule = StoppingRule(unit=1.0, settled_step=SETTLED)
    assert rule.has_converged(steps(0.9 * SETTLED, 0.6), ROUGH)
    assert not rule.has_converged(steps(3 * SETTLED, 0.6), ROUGH)
    assert not rule.has_converged(steps(0.1 * SETTLED, 0.6, count=3), ROUGH)


@pytest.mark.parametrize(
    ("residuals", "last_step", "decay", "chose_length", "message"),
    [
        (FALLING, SETTLED, 0.8, True, None),
        ([0.002 * n for n in range(1, 12)], SETTLED, 0.8, True, None),  # from a fit that explains too much
        ([*FALLING, 0.05, 0.055], SETTLED, 1.02, True, None),
        ([0.001] * 8 + [0.005], SETTLED, 1.02, True, None),  # below what single precision resolves
        ([*FALLING, 0.06, 0.09], SETTLED, 1.2, False, "grew or swung"),
        ([*FALLING, 0.09, 0.04, 0.09, 0.04], SETTLED, 1.01, True, "grew or swung"),
        (FALLING, 0.05, 0.9, True, "still moved by 5.00%"),
        (FALLING, 0.05, 0.9, False, None),
        (FALLING[:3], 0.05, 0.9, True, None),
    ],
)
def test_which_histories_are_doubted(residuals, last_step, decay, chose_length, message):
    arguments = steps(last_step, decay, len(residuals)), StoppingRule(1.0, SETTLED), residuals, chose_length
    fault = convergence_fault(*arguments)
    assert fault is None if message is None else re.search(message, str(fault))


@pytest.mark.parametrize(("sigma", "coils", "acceleration"), [(0.005, 8, 4), (0.02, 4, 3), (0.02, 1, 2)])
def test_a_better_start_or_solve_does_not_end_the_run_early(sigma, coils, acceleration):
    kspace, maps, truth = scan((128, 112), coils, sigma, acceleration)
    plain = fastsb.reconstruct(kspace, maps).image
    for better in (
        {"initial": plain},
        {"initial": truth},
        {"settings": Settings(prior="cosines", max_pcg=3)},
        {"settings": Settings(prior="cosines", n_inner=2)},
    ):
        image = fastsb.reconstruct(kspace, maps, **better).image
        assert magnitude_error(image, truth) < 1.07 * magnitude_error(plain, truth), better


def test_a_good_start_must_settle_further():
    from_far, from_near = steps(0.7 * SETTLED, 0.6), steps(0.7 * SETTLED, 0.9)
    assert StoppingRule(1.0, SETTLED).has_converged(from_far, ROUGH)
    assert not StoppingRule(1.0, SETTLED).has_converged(from_near, ROUGH)
    assert not StoppingRule(1.0, SETTLED, start_is_given=True).has_converged(from_far, ROUGH)
    assert StoppingRule(1.0, SETTLED, start_is_given=True).has_converged(steps(0.4 * SETTLED, 1.0), ROUGH)


@pytest.mark.parametrize("settings", [Settings(), Settings(n_outer=10), Settings(n_outer=40)], ids=["open", "10", "40"])
@pytest.mark.parametrize("sigma", [0.03, 0.1])
def test_a_residual_that_rises_to_the_noise_is_no_failure(sigma, settings):
    truth = fastsb.simulate_object((64, 64), anatomy="heart", frames=10)
    kspace = fastsb.simulate_kspace(truth, np.ones((1, 64, 64)), noise=sigma)
    with warnings.catch_warnings(action="error"):
        image = fastsb.reconstruct_series(kspace, settings=settings).image
    assert magnitude_error(image, truth) < 0.8 * magnitude_error(ifft(kspace[:, 0], (1, 2)), truth)


def test_a_short_step_that_is_smooth_has_not_settled():
    rule, history = StoppingRule(1.0, SETTLED, smooth_step=0.3 * SETTLED), steps(0.9 * SETTLED, 0.6)
    assert rule.has_converged(history, ROUGH)
    assert not rule.has_converged(history, SMOOTH)


@pytest.mark.parametrize(("side", "coils", "step"), [(192, 8, 3), (160, 6, 3), (224, 12, 4)])
def test_no_folded_edge_crosses_a_uniform_object_at_the_stop_or_later(side, coils, step):
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    away = x + 1j * y - 1.5 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]  # a ring of wires
    maps, line = fastsb.normalize_maps(1 / away.conj()), np.arange(side) - side // 2
    kspace = fastsb.simulate_kspace(np.hypot(y, x) < 0.8, maps, noise=0.01).astype(np.complex64)
    kspace *= (line % step == 0) | (abs(line + 0.5) < 12)
    for settings in (Settings(), Settings(n_outer=30), Settings(n_outer=60)):
        image = abs(fastsb.reconstruct(kspace, settings=settings).image)
        assert np.ptp(gaussian_filter(image, 1.2)[np.hypot(y, x) < 0.55]) < 0.03, settings.n_outer
