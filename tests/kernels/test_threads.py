"""The sweeps on real threads."""

import numpy as np
import pytest

from fastsb._operators.encoding import sum_of_groups
from fastsb._runtime.team import in_portions, team
from tests import reference
from tests.helpers import ROUNDING, SINGLE, Operators, error, noise, random_mask


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize(("coils", "frames"), [(3, 1), (4, 1), (7, 1), (2, 3), (2, 4)])
@pytest.mark.parametrize("varying", [(1,), (0, 1)], ids=str)
def test_threads_that_help_each_other_always_give_the_same_product(threads, coils, frames, varying):
    grid = (40, 24)
    masks = np.stack([random_mask(grid, varying, seed) for seed in range(frames)])
    ours, x = Operators(noise((1, coils, *grid), 1, SINGLE), masks, threads), noise((frames, 1, *grid))
    (normal, groups), image = ours.encoding.normal(threads), ours.pack(x[:, 0])
    with team(threads) as workers:
        found = [sum_of_groups(workers, normal, image, ours.layout.zeros(groups, frames)) for _ in range(50)]
    assert error(ours.unpack(found[0]), reference.SeriesEncoding(ours.maps, masks).normal(x)[:, 0]) < ROUNDING[SINGLE]
    assert all(np.array_equal(each, found[0]) for each in found)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("count", [0, 1, 7])
def test_python_work_is_divided_among_the_team(threads, count):
    with team(threads) as workers:
        assert sorted(np.concatenate(in_portions(workers, list, count))) == list(range(count))
        with pytest.raises(ZeroDivisionError):
            in_portions(workers, lambda own: [1 / (number - 4) for number in own], 5)
