"""Trains the network that measures noise: ``python -m training.train_gauge corpus.npz gauge.pt``.

A rerun resumes from the checkpoint. Each step's patches depend only on the seed and the step.
"""

from functools import lru_cache
from pathlib import Path

import click
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from training import exposures, scenes
from training.gauge import Gauge, losses
from training.optimiser import Optimiser

# Patches of each kind and side in a step. The product measures all of these.
_BATCHES = (
    ("image", 128, 4),
    ("image", 64, 10),
    ("image", 32, 6),
    ("pair", 48, 2),
    ("signal", 64, 1),
)
_LOSS_SHARES = torch.tensor([1, 0.5, 3, 2, 0.2])
_SAVE_EVERY, _HELD_OUT_STEPS, _LONGEST = 400, 12, 10.0
_ECHO = 100  # Drawing costs more than a step, so each draw serves again so many draws later.
Batch = dict[str, Tensor]


def _draw(rng: Generator, corpus: scenes.Corpus) -> list[Batch]:
    drawn = (
        [exposures.example(rng, corpus, side, kind) for _ in range(n)] for kind, side, n in _BATCHES
    )
    return [
        {name: torch.from_numpy(np.array([e[name] for e in each], np.float32)) for name in each[0]}
        for each in drawn
    ]


def _losses(gauge: Gauge, batches: list[Batch]) -> Tensor:
    """A patch counts as the root of its area."""
    weights = torch.tensor([side * count for _, side, count in _BATCHES], dtype=torch.float32)
    inputs = (
        (b["pixels"].contiguous(memory_format=torch.channels_last), b["cells"], b["patch"])
        for b in batches
    )
    each = [losses(gauge(*given), batch) for given, batch in zip(inputs, batches, strict=True)]
    return weights @ torch.stack(each) / weights.sum()


@click.command()
@click.argument("corpus", type=Path)
@click.argument("checkpoint", type=Path)
@click.option("--steps", default=10_000, show_default=True)
@click.option("--start-from", type=Path, help="Exported weights, to train further.")
@click.option("--pace", default=1.0, help="A factor on the learning rates.")
@click.option("--seed", default=0, help="Give each stage its own, or it meets the same patches.")
def main(
    corpus: Path, checkpoint: Path, steps: int, start_from: Path | None, pace: float, seed: int
) -> None:
    optimiser = Optimiser(Gauge, checkpoint, start_from)
    gauge = optimiser.network
    training, validation = scenes.load(corpus, "training"), scenes.load(corpus, "validation")
    rng = np.random.default_rng(0)
    held_out = [_draw(rng, validation) for _ in range(_HELD_OUT_STEPS)]

    @lru_cache(2 * _ECHO + 2)
    def drawn(number: int) -> list[Batch]:
        return _draw(np.random.default_rng([seed, number]), training)

    for step in range(optimiser.done + 1, steps + 1):
        batches = drawn(step // 2 + step % 2 * _ECHO)
        optimiser.step([_losses(gauge, batches) @ _LOSS_SHARES], _LONGEST, pace, steps)
        if step % _SAVE_EVERY == 0 or step == steps:
            with torch.no_grad():
                optimiser.save(sum(_losses(gauge, each) for each in held_out) / len(held_out))


if __name__ == "__main__":
    main()
