"""From the names that other programs give their axes to our letters."""

import re
from collections.abc import Sequence

_WORDS = {
    "X": "x col cols column columns width lon longitude",
    "Y": "y row rows height lat latitude",
    "Z": "z depth slice slices plane planes pln",
    "T": "t time times frame frames timepoint",
    "C": "c ch channel channels band bands detector detectors stokes polarization",
    "S": "s rgb rgba",
    "E": "e h energy wavelength wavenumber lambda spectrum spectral tof dtime microtime",
}
_LETTERS = {word: letter for letter, words in _WORDS.items() for word in words.split()}
_LETTERS |= dict.fromkeys(("arrival time", "time of flight", "energy channel"), "E")


def _letter(name: object) -> str:
    """By the whole name, or else by its last word that says something, as in "X-ray energy"."""
    words = re.findall("[a-z]+", str(name or "").lower())
    known = (_LETTERS[word] for word in (" ".join(words), *words[::-1]) if word in _LETTERS)
    return next(known, "Q")


def letters(names: Sequence[object]) -> str:
    """The last axes with unknown names stand in for Y and X, and the rest are stacks."""
    found = [*map(_letter, names)]
    for place, letter in enumerate(found):
        if letter != "Q" and letter in found[place + 1 :]:
            # A second kind of channel gets a letter of its own, so that it is not mixed either.
            spare = (other for other in "ABP" if letter in "CSE" and other not in found)
            found[place] = next(spare, "Q")
    spatial = sum(letter in "XYZQ" for letter in found)
    if spatial < 2 and (signal := next((a for a in "ET"[: 2 - spatial] if a in found), None)):
        # With no plane to denoise, the spectrum or the trace is what is smoothed.
        return "".join("X" if a == signal else "Y" if a in "XYZ" else a for a in found)
    for wanted in "XY":
        for stand_in in "QZ":
            if wanted not in found and stand_in in found:
                found["".join(found).rindex(stand_in)] = wanted
    return "".join(found)
