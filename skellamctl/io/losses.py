"""Names what an output's format drops of its input's metadata."""

from collections.abc import Collection, Iterator, Sequence

from skellamctl.io import coordinates
from skellamctl.io.families import Format
from skellamctl.model.image import Image

_STEPS = {"X": "the pixel size", "Y": "the pixel size", "Z": "the z spacing"}
_STEPS["T"] = "the frame interval"
_FIELDS = {
    "channel_names": "the channels' names",
    "channel_colours": "the channels' colours",
    "icc_profile": "the ICC profile",
    "dpi": "the resolution",
    "cfa": "the mosaic's colour pattern",
    "exif": "the EXIF data",
}


def _held(image: Image) -> Iterator[tuple[str, str]]:
    """What an image has, each with the key by which a format says that it keeps it."""
    for axis, (_, unit) in image.spacing.items():
        if axis in image.axes and unit != "pixel":
            yield _STEPS.get(axis, f"the step along {axis}"), axis
    for axis in image.coordinates:
        if axis in image.axes:
            words = "the origin" if axis in "XYZ" else f"the coordinates along {axis}"
            yield words, coordinates.key(axis)
    for key, words in _FIELDS.items():
        # Beside a pixel size, dots per inch repeat it or are a writer's default.
        if any(getattr(image, key) or ()) and not (key == "dpi" and image.spacing):
            yield words, key
    if (image.orientation or 1) != 1:
        yield "the orientation", "orientation"
    yield from image.extras.items()


def _kept(images: Sequence[Image], extension: str, family: Format) -> set[str]:
    if hasattr(family.code, "kept"):
        return family.code.kept(images, extension)
    image = images[0]
    own: Collection[str] = (*image.spacing, *_FIELDS) if family.module in image.native else ()
    return {family.module, *own}


def warning(images: Sequence[Image], extension: str, family: Format) -> str | None:
    """A format's module may give ``kept(images, extension)``; else it keeps only what it read."""
    keys = _kept(images, extension, family)
    lost = [*dict.fromkeys(w for image in images for w, key in _held(image) if key not in keys)]
    if not lost:
        return None
    listed = " or ".join(filter(None, (", ".join(lost[:-1]), lost[-1])))
    return f"the {extension} output does not hold {listed}; keep the input too"
