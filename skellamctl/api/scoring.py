"""`score`: an estimate against a clean reference."""

from __future__ import annotations

from numpy.typing import ArrayLike

from skellamctl.api.labelled import aligned, layout_of, unpacked
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.arrays import as_pixels
from skellamctl.execution.scoring import Scaled, Scores, score_images, with_mask
from skellamctl.model.errors import check_number
from skellamctl.model.layout import Layout


def score(
    reference: ArrayLike,
    estimate: ArrayLike,
    *,
    scale: float = 1,
    data_range: float | None = None,
    mask: ArrayLike | None = None,
    axes: str | None = None,
    channel_axis: int | None = None,
) -> Scores:
    """Measure ``estimate / scale`` against `reference`, leaving out missing pixels.

    Parameters
    ----------
    reference, estimate : array_like
        Of one shape. The reference must be clean: the full data of a thinned copy share its
        noise, and only the ``score`` command, which has the copy's record, can allow for that.
    scale : float
        Photons per grey level, as `simulate` returns it.
    data_range : float, optional
        For PSNR and SSIM: 255 for an 8-bit reference, else its maximum less its minimum.
    mask : array_like, optional
        False or zero where a pixel is to be left out.
    axes, channel_axis : optional
        As for `denoise`. SSIM is averaged over the YX planes.

    Returns
    -------
    Scores
        `snr_db` (no mean removed), `psnr_db`, `ssim` (Wang's settings), `mse` and `data_range`.

    Raises
    ------
    SkellamError
        If the shapes differ, or no pixel is present in both.

    References
    ----------
    .. [1] Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, "Image quality assessment:
           from error visibility to structural similarity", IEEE Trans. Image Process. 13 (2004).

    Examples
    --------
    >>> import numpy as np
    >>> score(np.full((16, 16), 10.0), np.full((16, 16), 22.0), scale=2).snr_db
    20.0
    """
    reference, estimate, mask = map(unpacked, (reference, estimate, mask))
    truth, guess = as_pixels(reference), as_pixels(aligned(estimate, reference, "estimate"))
    layout = layout_of(reference, truth.shape, axes, channel_axis)
    data = with_mask(
        truth, layout, None if mask is None else as_pixels(aligned(mask, reference, "mask"))
    )
    other = Acquisition(guess, layout if guess.shape == truth.shape else Layout.of(guess.shape))
    return score_images(
        Scaled(data), Scaled(other, check_number("scale", scale, above=0)), data_range
    )
