"""The paragraph for a paper's methods section."""

from skellamctl import __version__
from skellamctl.model.view import Account
from skellamctl.report import Row, table

# By their names among what was blended.
_PARTS = {
    "learned": "a convolutional neural network trained on other images",
    "matching": "the filtering of similar patches together",
}
_AXES = {"T": "time", "Z": "depth", "E": "the spectrum", "C": "channels", "S": "colours"}
_GAIN_SOURCES = {
    "counts": "confirmed on the image",
    "fit": "fitted to the image's noise",
    "calibration": "from a detector calibration",
}


def _estimator(result: Row, account: Account) -> str:
    each = (image.get("weights", {}) for image in result.get("images", [result]))
    used = " ".join(label for weights in each for label, weight in weights.items() if weight)
    parts = " and ".join(words for name, words in _PARTS.items() if name in used)
    shrunk = result.get("levels") and result.get("weights", {}).get("context") != 0
    return (
        f"Photon noise was reduced with skellamctl {__version__}, using method {result['method']}"
        + f" at {result['levels']} levels of the Haar transform" * bool(shrunk)
        + f" ({account.source})"
        + f", which drew on {parts}" * bool(parts)
        + "."
    )


def _pooling(result: Row) -> str:
    along = result["along"]
    if not (across := [_AXES.get(axis, "the stack") for axis in along[:-1] if axis not in "YX"]):
        return ""
    return (
        f"Data were pooled across {' and '.join(dict.fromkeys(across))}"
        + ", following the estimated motion" * bool(result.get("motion"))
        + f", through {result.get('components')} spectral components" * ("components" in result)
        + ", so the planes of the result are not independent."
    )


def _noise(result: Row) -> str:
    gain, offset, noise = (table.cell(key, result[key]) for key in ("gain", "offset", "read_noise"))
    source = _GAIN_SOURCES.get(result["gain_source"], "as supplied")
    return (
        f"The noise model had a gain of {gain} per photon ({source}), an offset of {offset} and "
        f"a read noise of {noise}."
    )


def paragraph(result: Row, account: Account) -> str:
    parts = _estimator(result, account), _pooling(result), _noise(result), *account.steps
    return " ".join(filter(None, parts))
