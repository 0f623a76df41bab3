"""From the names that files and arrays give their axes to our letters, and back."""

import re
from collections.abc import Sequence

# The first word of each is the one that is written. The short spectral ones are FITS's.
_WORDS = {
    "X": "x col cols column columns width lon longitude",
    "Y": "y row rows height lat latitude",
    "Z": "z depth slice slices plane planes pln",
    "T": "time t times frame frames timepoint utc mjd",
    "C": "channel c ch channels band bands detector detectors stokes polarization",
    "S": "rgb s rgba",
    "E": "spectrum e energy wavelength wavenumber lambda spectral tof dtime microtime lifetime "
    "frequency ener freq wave wavn awav vrad vopt velo zopt pi pha",
}
NAMES = {letter: words.split()[0] for letter, words in _WORDS.items()}
_LETTERS = {word: letter for letter, words in _WORDS.items() for word in words.split()}
_LETTERS |= dict.fromkeys(("arrival time", "time of flight", "energy channel", "raman shift"), "E")
_MOST_COLOURS = 4


def letter(name: object) -> str:
    """By the whole name, or else by its last word that says something, as in "X-ray energy"."""
    words = re.findall("[a-z]+", str(name or "").lower())
    known = (_LETTERS[word] for word in (" ".join(words), *words[::-1]) if word in _LETTERS)
    return next(known, "Q")


def _stated(names: Sequence[object]) -> list[str]:
    found, plain = [*map(letter, names)], [str(name).lower() for name in names]
    if "h" in plain:  # Beside a plane it is a histogram of arrival times, and beside w a height.
        if "X" in found and "Y" in found:
            found[plain.index("h")] = "E"
        elif "w" in plain:
            found[plain.index("h")], found[plain.index("w")] = "Y", "X"
    for place, own in enumerate(found):
        if own != "Q" and own in found[place + 1 :]:
            # A second kind of channel gets a letter of its own, so that it is not mixed either.
            spare = (other for other in "ABP" if own in "CSE" and other not in found)
            found[place] = next(spare, "Q")
    return found


def _ends_in_channels(found: list[str], shape: Sequence[int]) -> bool:
    """Whether the last axis is unnamed, and as short as a picture's colours."""
    if len(found) < 3 or found[-1] != "Q" or {"C", "S"} & {*found} or {*found[-3:-1]} - {*"QYX"}:
        return False
    return shape[-1] <= _MOST_COLOURS < min(shape[-3:-1])


def letters(names: Sequence[object], shape: Sequence[int] = ()) -> str:
    """The last wide axes with unknown names stand in for Y and X, and the rest are stacks."""
    found, shape = _stated(names), shape or [_MOST_COLOURS + 1] * len(names)
    if _ends_in_channels(found, shape):
        found[-1] = "S" if shape[-1] == 3 else "C"
    spatial = sum(own in "XYZQ" for own in found)
    if spatial < 2 and (signal := next((a for a in "ET"[: 2 - spatial] if a in found), None)):
        # With no plane to denoise, the spectrum or the trace is what is smoothed.
        return "".join("X" if a == signal else "Y" if a in "XYZ" else a for a in found)
    wanted = [side for side in "YX" if side not in found]
    free = [place for place, own in enumerate(found) if own in "QZ"]
    free.sort(key=lambda place: (shape[place] > 1, found[place] == "Q", place))
    chosen = sorted(free[::-1][: len(wanted)], reverse=True)
    for place, side in zip(chosen, wanted[::-1], strict=False):
        found[place] = side
    return "".join(found)


def unnamed(shape: Sequence[int]) -> str:
    """The axes of an array that says nothing of them."""
    return letters([""] * len(shape), shape)
