"""No combination of a scan's traits gives a poor image or a false warning. tests/whole_scans.py draws them."""

import pytest

from tests.whole_scans import CARTESIAN, FILTERS, TRAJECTORIES, draw_traits, reconstruct_and_score

DRAWN = list(map(draw_traits, range(200)))


@pytest.mark.parametrize("traits", DRAWN, ids=lambda traits: str(traits.seed))
def test_the_image_is_no_worse_than_the_baseline_and_brings_no_warning(traits):
    outcome = reconstruct_and_score(traits)
    assert outcome.is_good, f"{traits}: {outcome}"


def test_one_coil_is_drawn_with_every_sampling_and_filter():
    alone = [traits for traits in DRAWN if traits.coils == 1]
    assert {traits.sampling for traits in alone} == {*CARTESIAN, *TRAJECTORIES} - {"regular"}
    assert {traits.filter for traits in alone} == set(FILTERS)
    assert len({(len(traits.matrix), traits.frames > 1, traits.padding > 1) for traits in alone}) == 8
