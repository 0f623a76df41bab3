"""Fits block matching's rule to the shipped network: ``python -m training.matching corpus.npz``.

The rule is a table of 63 numbers. This is the package's filter again, in a form with gradients.
"""

from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from skellamctl.core.binning import bin_sums
from skellamctl.core.correlation import Correlation
from skellamctl.methods import auto
from skellamctl.methods.matching import filtering as matching
from skellamctl.methods.matching import grouping
from skellamctl.methods.matching.grouping import GROUP, MARGIN, SIDE
from skellamctl.methods.network import running as network
from skellamctl.methods.plane.counts import Counts
from skellamctl.runtime.workspace import Workspace
from training import detectors, scenes

_SHIPPED = Path(matching.__file__).with_name("rule.txt")
# The binning, a patch's side, its photons a pixel, and the chance of such a patch.
_SHAPES = ((1, 160, (0.3, 300), 0.72), (1, 160, (300, 5000), 0.03), (2, 256, (0.03, 2), 0.25))
_LEAST_ERROR, _RATE = 0.002, 0.04


class Case(NamedTuple):
    planes: list[np.ndarray]
    groups: np.ndarray
    noise_shape: np.ndarray
    error: Tensor  # The pilot's, on the scale of roots.
    weight: Tensor  # Each pixel's in the loss, over its noise.


def _noise_of(seen: detectors.Example) -> tuple[Correlation, float]:
    """The correlation and the tail, back from what the network is told."""
    *logarithms, tail = seen.spectrum.ravel().tolist()
    return Correlation.of_bands(np.exp(3 * np.array(logarithms))), tail


def _case(rng: Generator, corpus: scenes.Corpus) -> Case:
    binning, side, levels, _ = _SHAPES[rng.choice(len(_SHAPES), p=[s[-1] for s in _SHAPES])]
    seen = detectors.observe(rng, scenes.draw(rng, corpus, side, levels))
    exposure = None if seen.exposure.min() == 1 else seen.exposure.astype(np.float32)
    image = Counts(seen.counts.astype(np.float32), exposure, seen.pedestal.item(), *_noise_of(seen))
    pilot = network.estimate(image, Workspace()).rate
    image, scale = image.binned(binning)
    pilot, truth = (scale * bin_sums(rate, binning) for rate in (pilot, seen.rate))
    planes = matching.planes(image, pilot)
    # Mostly the plain error; the rest keeps the dark parts from being given up for the bright.
    weight = np.sqrt(image.full_exposure) * (0.8 / truth.mean() + 0.2 / (truth + truth.mean() / 10))
    slope = matching.slope(pilot)
    error, weight = (torch.tensor(a).float() for a in ((pilot - truth) / slope, weight * slope**2))
    shape = matching.noise_spectrum(image.correlation)
    return Case(planes, grouping.groups(planes[0]), shape, error, weight)


def change(table: Tensor, case: Case) -> Tensor:
    """What `matching.refine` adds to the pilot's roots, with `table` in `matching.learned`."""
    pilot, residual = (matching.spectra(plane, case.groups) for plane in case.planes[:2])
    level = matching.noise_levels(pilot, (*case.planes, None)[2], case.groups)
    logits = table @ torch.from_numpy(matching.describe(pilot, residual, level, case.noise_shape))
    most = torch.from_numpy(matching.MOST_PULLS)
    settings = torch.where(most > 0, most * torch.sigmoid(logits), torch.exp(logits))
    rows = [settings[[n] + [n + 4] * (GROUP - 1)][:, None] for n in range(4)]
    power = torch.from_numpy(np.square(pilot) / np.outer(case.noise_shape, level))
    patches = rows[0] * power / (power + rows[1]) * torch.from_numpy(residual)
    patches = patches - rows[2] * rows[3] / (power + rows[3]) * torch.from_numpy(pilot)
    for basis in reversed(matching.bases()):
        patches = patches.reshape(len(basis), -1).T @ torch.from_numpy(basis)

    shape, taper = case.planes[0].shape, torch.from_numpy(np.outer(*[matching.TAPER] * 2).ravel())
    inside = np.add.outer(np.arange(SIDE) * shape[1], np.arange(SIDE)).ravel()
    pixels = torch.from_numpy(np.add.outer(case.groups, inside).ravel())
    weights = (settings[-1][:, None, None] * taper).expand(-1, GROUP, -1).reshape(-1)
    inner = tuple(slice(MARGIN, MARGIN + extent) for extent in case.error.shape)
    total, mass = (
        torch.zeros(shape).ravel().index_add(0, pixels, values).view(shape)[inner]
        for values in (weights * patches.ravel(), weights)
    )
    return total / mass


def _loss(table: Tensor, case: Case) -> Tensor:
    """Less the decibels gained; a few great gains on stripes count for less."""
    before, after = (
        (case.weight * error**2).mean() + _LEAST_ERROR
        for error in (case.error, case.error + auto.MATCHING_SHARE * change(table, case))
    )
    return torch.asinh(10 * torch.log10(after / before))


@click.command()
@click.argument("corpus", type=Path)
@click.option("--cases", default=800, show_default=True)
@click.option("--steps", default=3000, show_default=True)
def main(corpus: Path, cases: int, steps: int) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rng, pictures = np.random.default_rng(0), scenes.load(corpus, "training")
    drawn = [_case(rng, pictures) for _ in range(cases)]
    table = torch.tensor(np.loadtxt(_SHIPPED, np.float32), requires_grad=True)
    adam, losses = torch.optim.Adam([table], betas=(0.9, 0.99)), []
    for step in range(1, steps + 1):
        adam.param_groups[0]["lr"] = _RATE * (1 - step / steps)
        adam.zero_grad()
        loss = _loss(table, drawn[rng.integers(cases)])
        loss.backward()
        torch.nn.utils.clip_grad_norm_(table, 0.5)
        adam.step()
        losses.append(loss.item())
        if step % 500 == 0:
            click.echo(f"step {step}: {np.mean(losses[-500:]):.3f}")
    np.savetxt(_SHIPPED, table.detach().numpy(), "%6.2f")


if __name__ == "__main__":
    main()
