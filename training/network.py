"""A U-Net that decides, scale by scale, how much of the data to keep.

The U-Net only decides; the estimate is built from the photons. They are binned to ever coarser
scales, each with a weight that lets a star stay out of its sky's mean. On the way back the estimate
(of twice the root rate, in which photon noise has unit size) is enlarged as a logarithm, moved
towards that scale's data by a gate, and corrected by a positive factor. An open gate passes a
bright point unchanged; a shut one leaves a flat field flat; no step can make a rate negative.
"""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from skellamctl.core.correlation import BANDS
from training.features import CHANNELS, describe, dimness, enlarge

WIDTHS = (32, 64, 96, 128)
BLOCKS_DOWN = (1, 2, 1, 1)
BLOCKS_UP = (2, 2, 1, 0)
# A block's values are held within this, so that they fit in 8 bits. The sum that passes from block
# to block is not, and carries a bright star's contrast.
RANGE = 8.0
_SMOOTHING = (8, 8, 4, 2)  # Bins to a side of the local mean.
_NOISE_WIDTH = 32
_DECISIONS = 5  # For each bin: gate, correction, weight, trust in the correction, log variance.


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second.weight.data *= 0.3

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.first(F.hardtanh(features, -RANGE, RANGE))
        change = self.second(F.hardtanh(hidden, 0, RANGE, inplace=True))
        return features + F.hardtanh(change, -RANGE, RANGE, inplace=True)


def _blocks(counts: tuple[int, ...]) -> nn.ModuleList:
    return nn.ModuleList(
        nn.Sequential(*(Block(width) for _ in range(count)))
        for width, count in zip(WIDTHS, counts, strict=True)
    )


def _root(counts: Tensor, exposure: Tensor) -> Tensor:
    return 2 * torch.sqrt(F.relu(counts) / (exposure + 1e-12) + 1e-6)


def _assemble(
    counts: Tensor,
    exposure: Tensor,
    decisions: list[tuple[Tensor, ...]],
    usuals: list[Tensor],
    inflations: list[Tensor],
) -> tuple[Tensor, Tensor]:
    """The rate and its variance, from each scale's decisions, finest first."""
    pyramid = [(counts, exposure)]
    for _, _, weight, _, _ in decisions:
        weight = 1.05 * torch.sigmoid(torch.clamp(3 - 2 * weight, min=-16))
        pyramid.append(tuple(F.avg_pool2d(weight * part, 2) for part in pyramid[-1]))
    estimate, log_variance = _root(*map(enlarge, pyramid.pop())), None
    for scale in reversed(range(len(decisions))):
        gate, correction, _, trust, log_error = decisions[scale]
        if log_variance is not None:
            estimate = torch.exp(enlarge(torch.log(estimate + 0.3))) - 0.3
        log_variance = log_error if log_variance is None else log_error + enlarge(log_variance)
        # A bin with less exposure than its neighbours is less evidence, and an empty one none.
        evidence = torch.log(pyramid[scale][1] / usuals[scale] + 1e-12)
        gate = torch.sigmoid(2 * gate - 2 + evidence)
        estimate = F.relu(estimate + gate * (_root(*pyramid[scale]) - estimate)) + 1e-4
        noise = 0.5 ** (scale + 1) * torch.sqrt(inflations[scale] / usuals[scale])
        factor = 1 + correction * 1.135 * torch.sigmoid(2 * trust + 2) * noise / estimate
        excess = 4 * factor - 1  # The factor holds down to a quarter, and then tends to zero.
        estimate = estimate * (F.relu(excess) + torch.exp(torch.clamp(excess, max=0))) / 4
    rate = estimate * estimate / 4
    passed = torch.exp(torch.clamp(log_variance - 3, -12, 8))
    return rate, (rate.detach() + 0.02) / usuals[0] * passed


class Network(nn.Module):
    """Gives the rate per unit exposure, and the expected square of its error.

    `counts` and `exposure` are (N, 1, H, W), in multiples of 16. `pedestal` (N, 1, 1, 1) is the
    part of the rate that stands for read noise and background; `scales` and `spectrum` are
    (N, 1, ...) of what `conditions` gives.
    """

    def __init__(self) -> None:
        super().__init__()
        pairs = list(itertools.pairwise(WIDTHS))
        self.inlets = nn.ModuleList(
            nn.Conv2d(CHANNELS, width, 3 if scale < 2 else 1, padding=int(scale < 2))
            for scale, width in enumerate(WIDTHS)
        )
        self.down, self.up = _blocks(BLOCKS_DOWN), _blocks(BLOCKS_UP)
        self.reducers = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in pairs)
        self.expanders = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2, bias=False) for a, b in pairs)
        self.outlets = nn.ModuleList(
            nn.Conv2d(width, 4 * _DECISIONS, 3 if scale == 0 else 1, padding=int(scale == 0))
            for scale, width in enumerate(WIDTHS)
        )
        for outlet in self.outlets:
            outlet.weight.data *= 0.05
        self.limits = nn.Parameter(torch.tensor([2.0, 3.0]))
        self.noise = nn.Sequential(nn.Linear(BANDS**2 + 1, _NOISE_WIDTH, bias=False), nn.Tanh())
        self.biases = nn.ModuleList(nn.Linear(_NOISE_WIDTH, w, bias=False) for w in WIDTHS)
        for bias in self.biases:
            nn.init.zeros_(bias.weight)

    def forward(
        self, counts: Tensor, exposure: Tensor, pedestal: Tensor, scales: Tensor, spectrum: Tensor
    ) -> tuple[Tensor, Tensor]:
        skips, usuals, inflations, means = [], [], [], (counts, exposure)
        dim, noise = dimness(counts, exposure, self.limits), self.noise(spectrum[:, 0])
        for scale, inlet in enumerate(self.inlets):
            if scale:  # A star stays out of the coarser scales, where it would hide its sky.
                means = tuple(F.avg_pool2d(p * dim if scale == 1 else p, 2) for p in means)
            inflation, correlation = scales[:, 0, scale, :, None, None].split((1, 2), 1)
            pixels = 4**scale / inflation  # Correlated noise makes a bin worth fewer.
            seen, usual = describe(
                means[0] * pixels, means[1], pedestal * pixels, correlation, _SMOOTHING[scale]
            )
            features = inlet(seen) + self.biases[scale](noise)[..., None, None]
            inflations.append(inflation)
            if scale:
                features = features + self.reducers[scale - 1](skips[-1])
            skips.append(self.down[scale](features))
            usuals.append(usual)

        decisions, features = [], skips[-1]
        for scale in reversed(range(len(WIDTHS))):
            if scale < len(self.expanders):
                features = self.up[scale](skips[scale] + self.expanders[scale](features))
            decided = F.pixel_shuffle(self.outlets[scale](features).float().contiguous(), 2)
            decisions.insert(0, decided.split(1, 1))
        return _assemble(counts, exposure, decisions, usuals, inflations)
