"""Which coil each channel of a twix readout is, so that one measurement's noise can serve another."""

from typing import Any, NamedTuple


class Channels(NamedTuple):
    """Of a readout, in the order of its samples."""

    numbers: list[int]  # of the receivers
    elements: list[tuple[str, str]] | None  # the coil's name and its element's, if the protocol lists them all


def channels(protocol: dict[str, Any], selection: int, numbers: list[int]) -> Channels:
    """The protocol lists each element with the receiver that it is connected to."""
    try:
        entries = protocol["MeasYaps"]["sCoilSelectMeas"]["aRxCoilSelectData"][selection]["asList"]
        by_receiver = {
            int(entry["lADCChannelConnected"]): (
                str(entry["sCoilElementID"].get("tCoilID")),
                str(entry["sCoilElementID"]["tElement"]),
            )
            for entry in entries
            if entry
        }
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        return Channels(numbers, None)
    if not len(by_receiver) == len(set(by_receiver.values())) == len(set(numbers)) == len(numbers):
        return Channels(numbers, None)
    # Software versions differ in where they start to count the receivers, so only their order is used.
    receivers = dict(zip(sorted(numbers), sorted(by_receiver), strict=True))
    return Channels(numbers, [by_receiver[receivers[number]] for number in numbers])


def places_among(wanted: Channels, offered: Channels) -> list[int] | None:
    """Where each wanted channel is among the offered ones, or None if one is absent."""
    ours: list[Any] = wanted.numbers
    theirs: list[Any] = offered.numbers
    if wanted.elements is not None and offered.elements is not None:
        ours, theirs = wanted.elements, offered.elements
    if ours == theirs:
        return list(range(len(ours)))
    if len(set(ours)) < len(ours) or not set(ours) <= set(theirs):
        return None
    return [theirs.index(channel) for channel in ours]
