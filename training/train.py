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

MUON_RATE, ADAM_RATE, DECAY = 0.006, 0.0021, 0.02
LOSS_SHARES = torch.tensor([0.72, 0.18, 0.1, 0.2])  # Of `batches.losses`.
_WARM_UP, _SAVE_EVERY, _HELD_OUT_BATCHES = 150, 200, 24
_BATCHES_A_STEP, _LONGEST = 4, 6.0  # A batch's gradient is cut to that length, so that none rules.


class Muon(torch.optim.Optimizer):
    """Momentum, orthogonalised per layer by Newton-Schulz steps (Jordan et al., 2024)."""

    def __init__(self, weights: list[Tensor]) -> None:
        super().__init__(weights, {"lr": MUON_RATE})

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for weight in self.param_groups[0]["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 0.05)
            update = weight.grad.lerp(momentum, 0.95).permute(0, 2, 3, 1)
            matrix = update.reshape(len(weight), -1)
            matrix = matrix / (matrix.norm() + 1e-12)
            for _ in range(4):
                gram = matrix @ matrix.T
                mix = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
                matrix = torch.addmm(matrix, mix, matrix, beta=3.4445)
            weight.mul_(1 - rate * DECAY)
            weight.add_(matrix.view(update.shape).permute(0, 3, 1, 2), alpha=-rate)


def _losses(network: Network, batch: list[Tensor], bfloat16: bool) -> Tensor:
    counts, exposure, floor, correlation, rate = batch
    with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
        estimate, variance = network(counts, exposure, floor, correlation)
    return batches.losses(estimate, variance, rate, exposure).mean(0)


def _add_gradient(network: Network, batch: list[Tensor], bfloat16: bool) -> None:
    weights = list(network.parameters())
    gradients = torch.autograd.grad(_losses(network, batch, bfloat16) @ LOSS_SHARES, weights)
    length = torch.nn.utils.get_total_norm(gradients)
    if length.isfinite():
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad += gradient * (min(_LONGEST / length, 1) / _BATCHES_A_STEP)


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
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    network = Network().to(memory_format=torch.channels_last)
    inner = {
        name: weight
        for name, weight in network.named_parameters()
        if weight.ndim == 4 and not name.startswith(("inlets", "outlets"))
    }
    rest = [weight for name, weight in network.named_parameters() if name not in inner]
    muon = Muon(list(inner.values()))
    adam = torch.optim.AdamW(rest, betas=(0.9, 0.98), weight_decay=0, fused=True)
    parts = {"network": network, "muon": muon, "adam": adam}
    done = 0
    if start_from is not None:
        network.load_state_dict({name: torch.tensor(w) for name, w in np.load(start_from).items()})
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        done = saved["step"]
        for name, part in parts.items():
            part.load_state_dict(saved[name])

    training, validation = scenes.load(corpus, "training"), scenes.load(corpus, "validation")
    rng = np.random.default_rng(0)
    held_out = [batches.draw(rng, validation) for _ in range(_HELD_OUT_BATCHES)]
    for step in range(done + 1, steps + 1):
        rate = pace * min(step / _WARM_UP, 1.005 - step / steps)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = rate * MUON_RATE, rate * ADAM_RATE
        for weight in network.parameters():
            weight.grad = torch.zeros_like(weight)
        rng = np.random.default_rng([seed, step])
        for _ in range(_BATCHES_A_STEP):
            _add_gradient(network, batches.draw(rng, training), bfloat16)
        muon.step()
        adam.step()
        if step % _SAVE_EVERY == 0 or step == steps:
            with torch.no_grad():
                losses = sum(_losses(network, batch, bfloat16) for batch in held_out)
            click.echo(f"step {step}: validation {(losses / len(held_out)).numpy().round(3)}")
            state = {name: part.state_dict() for name, part in parts.items()}
            torch.save({"step": step, **state}, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)


if __name__ == "__main__":
    main()
