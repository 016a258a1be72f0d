"""Where a raw file's counters and samples lie on a centred grid, when the header is right and when it is not."""

from typing import Any, NamedTuple

import numpy as np

from fastsb._types import Array, warn

_LEAST_COVERAGE = 0.25  # of the header's matrix; partial Fourier and low resolution together stay above it


class Placement(NamedTuple):
    length: int
    shift: int  # from a counter to its index


def usable_samples(row: Any, data: Array) -> Array:
    """A readout without its discarded samples, in the forward direction."""
    data = data[:, row["discard_pre"] : max(row["samples"] - row["discard_post"], 0)]
    return data[:, ::-1] if row["reversed"] else data


def _enclosing(before: int, after: int) -> int:
    """The even length that holds `before` points below its centre, and `after` from it on; odd if they just fill it."""
    return before + after if after == before + 1 else 2 * max(before, after)


def place_readout(rows: Array, stated: int) -> int:
    """The length of the readout axis. Each row's `centre` is changed to index its usable samples."""
    counts = rows["samples"] - rows["discard_pre"] - rows["discard_post"]
    if counts.min() < 1:
        raise ValueError("a readout has no samples left once the discarded ones are dropped")
    centres = rows["centre"] - rows["discard_pre"]
    centres = np.where((centres > 0) & (centres < counts), centres, counts // 2)  # 0 means that it was never set
    # Writers differ on whether a reversed readout's centre counts from its first sample or from its last.
    mirrored = counts - 1 - centres
    rows["centre"] = np.where(rows["reversed"] & np.isin(mirrored, centres[~rows["reversed"]]), mirrored, centres)
    before, after = int(rows["centre"].max()), int((counts - rows["centre"]).max())
    needed = _enclosing(before, after)
    if stated // 2 >= before and stated - stated // 2 >= after and stated < 1.5 * needed:
        return stated
    if stated:
        warn(f"the header gives {stated} readout samples, and the readouts span {needed}; trusting the readouts")
    return needed


def _strongest(counters: Array, energies: Array) -> tuple[int, bool]:
    """The counter at which the signal peaks, and whether it clearly does. A spike in a single line is passed over."""
    values, which = np.unique(counters, return_inverse=True)
    profile = np.bincount(which, np.nan_to_num(energies, posinf=0)) / np.bincount(which)
    pairs = np.minimum(profile[:-1], profile[1:]) if len(profile) > 1 else profile
    first = int(pairs.argmax())
    return int(values[first + profile[first : first + 2].argmax()]), bool(pairs[first] > 10 * np.median(profile))


def place_counters(
    name: str, counters: Array, stated: int, centre: int | None, sampled: Array, energies: Array
) -> Placement:
    """Place by the stated centre. `energies` belong to the counters `sampled`, and show where the centre really is."""
    low, high = int(counters.min()), int(counters.max())
    if low == high:
        if stated > 1 and name == "partition":
            warn(f"the header gives {stated} partitions, and the counters one; trusting the counters")
        return Placement(1, -low)
    span = high - low + 1
    peak, is_clear = _strongest(sampled, energies)

    def is_centre(candidate: int) -> bool:
        return low <= candidate <= high and (not is_clear or abs(candidate - peak) <= max(span // 8, 2))

    centre = stated // 2 if centre is None else centre
    if centre and is_centre(centre):
        shift = stated // 2 - centre
        if low + shift >= 0 and high + shift < stated and span >= _LEAST_COVERAGE * stated:
            return Placement(stated, shift)
    elif is_centre(stated // 2) and high < stated:
        centre = stated // 2
        warn(f"the header's central {name} is not where the signal is; taking {centre}, the middle of its {stated}")
        return Placement(stated, 0)
    else:
        centre = low + span // 2 if is_centre(low + span // 2) else peak
    length = _enclosing(centre - low, high - centre + 1)
    if stated:
        warn(f"the header gives {stated} {name}s, and the counters run from {low} to {high}; trusting the counters")
    return Placement(length, length // 2 - centre)
