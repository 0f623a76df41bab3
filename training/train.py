"""Trains the network on one core: ``python -m training.train corpus.npz checkpoint.pt``.

A rerun resumes from the checkpoint. Each step's patches depend only on the seed and the step.
"""

from pathlib import Path

import click
import numpy as np
import torch
from torch import Tensor

from training import batches, scenes
from training.network import Network
from training.optimiser import Optimiser

LOSS_SHARES = torch.tensor([0.72, 0.18, 0.1, 0.2])  # Of `batches.losses`.
_SAVE_EVERY, _HELD_OUT_BATCHES = 200, 24
_BATCHES_A_STEP, _LONGEST = 4, 6.0


def _losses(network: Network, batch: list[Tensor], bfloat16: bool) -> Tensor:
    counts, exposure, *noise, rate, emphasis = batch
    with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
        estimate, variance = network(counts, exposure, *noise)
    return batches.losses(estimate, variance, rate, exposure, emphasis).mean(0)


@click.command()
@click.argument("corpus", type=Path)
@click.argument("checkpoint", type=Path)
@click.option("--steps", default=14_000, show_default=True)
@click.option("--start-from", type=Path, help="Exported weights, to train further.")
@click.option("--pace", default=1.0, help="A factor on the learning rates; 0.6 suits a restart.")
@click.option("--seed", default=0, help="Give each stage its own, or it meets the same patches.")
@click.option("--bfloat16", is_flag=True, help="Quicker only on processors that have it.")
def main(
    corpus: Path,
    checkpoint: Path,
    steps: int,
    start_from: Path | None,
    pace: float,
    seed: int,
    bfloat16: bool,
) -> None:
    optimiser = Optimiser(Network, checkpoint, start_from)
    network = optimiser.network
    training, validation = scenes.load(corpus, "training"), scenes.load(corpus, "validation")
    rng = np.random.default_rng(0)
    held_out = [batches.draw(rng, validation) for _ in range(_HELD_OUT_BATCHES)]
    for step in range(optimiser.done + 1, steps + 1):
        rng = np.random.default_rng([seed, step])
        drawn = (batches.draw(rng, training) for _ in range(_BATCHES_A_STEP))
        losses = (_losses(network, batch, bfloat16) @ LOSS_SHARES for batch in drawn)
        optimiser.step(losses, _LONGEST, pace, steps)
        if step % _SAVE_EVERY == 0 or step == steps:
            with torch.no_grad():
                optimiser.save(sum(_losses(network, b, bfloat16) for b in held_out) / len(held_out))


if __name__ == "__main__":
    main()
