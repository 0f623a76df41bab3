"""What the network sees of an observation at one scale. Nothing here is learned."""

import torch
from torch import Tensor
from torch.nn import functional as F

CHANNELS = 16
_TINY = 1e-6
_FEW = 0.7  # Photons a pixel, added so that a lone one does not seem bright.
_NO_COUNTS = 1.2247  # Anscombe's transform of zero.


def enlarge(image: Tensor, factor: int = 2) -> Tensor:
    return F.interpolate(image, scale_factor=factor, mode="bilinear")


def dimness(counts: Tensor, exposure: Tensor, limits: Tensor) -> Tensor:
    """A weight that falls from 1 where a pixel outshines the geometric mean of its surroundings.

    `limits` are learned: the logarithm of the ratio at which it is halved, and its steepness.
    """
    light, exposed = (F.avg_pool2d(part, 3, 1, 1) for part in (counts, exposure))
    level = torch.log((F.relu(light) + _FEW * exposed + 0.05) / (exposed + 0.05 / _FEW))
    sums = (enlarge(F.avg_pool2d(part, 16), 16) for part in (level * exposed, exposed))
    excess = level - next(sums) / (next(sums) + _TINY)
    return torch.sigmoid(limits[1] * (limits[0] - excess))


def describe(
    sums: Tensor, exposure: Tensor, pedestal: Tensor, correlation: Tensor, smoothing: int
) -> tuple[Tensor, Tensor]:
    """Half-size features, and the usual exposure around each bin.

    Contrast is against what the bin would hold at its own exposure, so a gap or a step in the
    exposure shows no edge.
    """

    def around(values: Tensor) -> Tensor:
        return enlarge(F.avg_pool2d(values, smoothing), smoothing)

    present = around(exposure) + _TINY

    def mean(values: Tensor, in_gaps: float) -> Tensor:
        return (around(exposure * values) + _TINY * in_gaps) / present

    stable = 2 * torch.sqrt(F.relu(sums + 0.375))
    local, usual = mean(stable, _NO_COUNTS), mean(exposure.sqrt(), 1) ** 2
    share = exposure / usual
    expected = torch.sqrt(F.relu(1.5 + (local * local - 1.5) * share))
    contrast = stable - expected
    contrast = contrast / torch.sqrt(torch.sqrt(1 + contrast * contrast / 64))
    brightness = F.relu(F.avg_pool2d(local, 2) - 1.2)
    # Below one photon the root transform shrinks the noise; this restores some of its size.
    boost = 1 + 1 / (1 + 4 * brightness)
    # Beside a star the local mean says little of the sky, and logarithms say more.
    ratio = torch.log((stable + 1) / (expected + 1))
    parts = [
        F.pixel_unshuffle(contrast, 2) * (0.5 * boost),
        0.5 * torch.log(brightness + 0.02),
        boost - 1,
        3 * correlation + 0 * brightness,
        F.pixel_unshuffle(4 * share / (1 + share) - 2, 2),
        2 * F.max_pool2d(ratio, 2),
        2 * F.max_pool2d(-ratio, 2),
        4 * F.avg_pool2d(mean(ratio, 0), 2),
        F.avg_pool2d(torch.clamp(4 * pedestal * usual / (local * local + _TINY), max=2), 2),
    ]
    return torch.cat(parts, 1).contiguous(memory_format=torch.channels_last), usual
