"""Batches of training examples, and the loss on them."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from training import detectors, scenes

# Patches to a batch, their side, their photons a pixel, and the chance of such a batch.
# The dark needs wider views.
_SHAPES = (
    (2, 192, (0.015, 2), 0.2),
    (4, 128, (0.03, 1), 0.15),
    (4, 128, (0.15, 60), 0.33),
    (7, 96, (1, 150), 0.27),
    (14, 64, (8, 12_000), 0.05),
)
# Errors in units of the noise, at no photons and at very many. Decibels would let flat patches,
# near zero error, rule; and that teaches the network to flatten faint texture.
_LEAST_ERRORS = (0.002, 0.05)
_PROVEN = 4.0  # What a faint feature counts for besides, as users measure just those.
_BESIDE_STARS = 6.0  # The same for the error on a log scale, where there are bright sources.
_IN_GAPS = 0.03  # What a pixel without exposure counts for.


def stack(examples: list[detectors.Example]) -> list[Tensor]:
    parts = (np.array(part, np.float32) for part in zip(*examples, strict=True))
    return [torch.from_numpy(part[:, None]) for part in parts]


def draw(rng: Generator, corpus: scenes.Corpus) -> list[Tensor]:
    count, size, levels, _ = _SHAPES[rng.choice(len(_SHAPES), p=[shape[-1] for shape in _SHAPES])]
    patches = (scenes.draw(rng, corpus, size, levels) for _ in range(count))
    return stack([detectors.observe(rng, patch) for patch in patches])


def losses(
    estimate: Tensor, variance: Tensor, rate: Tensor, exposure: Tensor, emphasis: Tensor
) -> Tensor:
    """Per patch, the error in decibels on a linear, a root and a log scale; and the variance's.

    The three are Bregman divergences, so the posterior mean is best under each. Decibels make
    every light level count alike.
    """
    # A poor pixel among sound ones is seen, and measured, like them.
    nearby = torch.nn.functional.max_pool2d(exposure, 3, stride=1, padding=1)
    weight = (nearby.sqrt() + _IN_GAPS) * (1 + _PROVEN * emphasis)

    def mean(values: Tensor) -> Tensor:
        return (weight * values).sum((1, 2, 3)) / weight.sum((1, 2, 3))

    typical = rate.flatten(1).median(1).values
    black = (0.1 * typical + 0.003)[:, None, None, None]
    excess = (rate - estimate) / (estimate + black)
    logarithm = torch.log(rate + black) - torch.log(estimate + black)
    small = excess.abs() < 0.02  # There the differences below would be mostly rounding.
    on_logs = torch.where(small, excess**2, 2 * (excess - logarithm))
    on_roots = torch.where(small, excess**2, 2 * ((1 + excess) * logarithm - excess))
    errors = (
        mean((estimate - rate) ** 2) / mean(rate),
        mean(on_roots * (estimate + black)),
        mean(on_logs) * (typical + 0.03),
    )
    least = torch.clamp(_LEAST_ERRORS[0] * (1 + 1.5 * typical.sqrt()), *_LEAST_ERRORS)
    decibels = [10 * torch.log10(error + least) for error in errors]
    # A star's own noise rules the linear error, and would hide a moat in its sky.
    decibels[2] = decibels[2] * (1 + _BESIDE_STARS * (rate.flatten(1).amax(1) > 30 * typical + 10))
    misfit = (estimate.detach() - rate) ** 2 / variance
    # Linear in the usual range, so that the variance is the mean square, but safe from outliers.
    likelihood = mean(torch.log(variance / (rate + black)) + 100 * torch.log1p(misfit / 100))
    return torch.stack([*decibels, likelihood], 1)
