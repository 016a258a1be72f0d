"""No combination of a scan's traits gives a poor image or a false warning. tests/whole_scans.py draws them."""

from statistics import geometric_mean

import pytest

from fastsb import Settings
from tests.whole_scans import CARTESIAN, FILTERS, TRAJECTORIES, draw_traits, reconstruct_and_score

DRAWN = list(map(draw_traits, range(200)))
MEAN_OVER_BASELINE = {"head": 0.48, "heart": 0.48, "spine": 0.37, "spots": 0.19, "uniform": 0.39}  # a tenth to spare


@pytest.mark.parametrize("subject", MEAN_OVER_BASELINE)
def test_each_image_is_within_its_bounds_and_on_average_far_better_than_the_baseline(subject):
    outcomes = {traits: reconstruct_and_score(traits) for traits in DRAWN if traits.subject == subject}
    assert not {traits: outcome for traits, outcome in outcomes.items() if not outcome.is_good}
    assert geometric_mean(each.error / each.baseline_error for each in outcomes.values()) < MEAN_OVER_BASELINE[subject]


def test_runs_that_are_cut_to_one_iteration_fail():
    outcomes = [reconstruct_and_score(traits, Settings(n_outer=1)) for traits in DRAWN[:40]]
    assert sum(not each.is_good for each in outcomes) >= 15
    assert geometric_mean(each.error / each.baseline_error for each in outcomes) > max(MEAN_OVER_BASELINE.values())


def test_one_coil_is_drawn_with_every_sampling_and_filter():
    alone = [traits for traits in DRAWN if traits.coils == 1]
    assert {traits.sampling for traits in alone} == {*CARTESIAN, *TRAJECTORIES} - {"regular"}
    assert {traits.filter for traits in alone} == set(FILTERS)
    assert len({(len(traits.matrix), traits.frames > 1, traits.padding > 1) for traits in alone}) == 8
