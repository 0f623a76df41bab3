"""What the two networks' training shares: the steps, their schedule, and checkpoints."""

from collections.abc import Callable, Iterable
from pathlib import Path

import click
import numpy as np
import torch
from torch import Tensor, nn

MUON_RATE, ADAM_RATE, DECAY = 0.006, 0.0021, 0.02
_WARM_UP = 150
_AT_THE_EDGE = ("inlets", "outlets", "noise", "biases")  # Layers that Adam suits better.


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
            matrix = weight.grad.lerp(momentum, 0.95).reshape(len(weight), -1)
            matrix = matrix / (matrix.norm() + 1e-12)
            for _ in range(4):
                gram = matrix @ matrix.T
                mix = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
                matrix = torch.addmm(matrix, mix, matrix, beta=3.4445)
            weight.mul_(1 - rate * DECAY)
            weight.add_(matrix.view(weight.shape), alpha=-rate)


class Optimiser:
    """A network in training on one core: new, from exported weights, or from its checkpoint."""

    def __init__(
        self, make: Callable[[], nn.Module], checkpoint: Path, start_from: Path | None
    ) -> None:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        torch.manual_seed(0)
        self.network = network = make().to(memory_format=torch.channels_last)
        self.done, self._checkpoint = 0, checkpoint
        weights = dict(network.named_parameters())
        inner = [n for n, w in weights.items() if w.ndim > 1 and not n.startswith(_AT_THE_EDGE)]
        self._muon = Muon([weights.pop(name) for name in inner])
        self._adam = torch.optim.AdamW(
            weights.values(), betas=(0.9, 0.98), weight_decay=0, fused=True
        )
        self._parts = {"network": network, "muon": self._muon, "adam": self._adam}
        if start_from is not None:
            stored = {name: torch.tensor(w) for name, w in np.load(start_from).items()}
            network.load_state_dict(stored, strict=False)  # New layers keep their first values.
        if checkpoint.exists():
            saved = torch.load(checkpoint)
            self.done = saved["step"]
            for name, part in self._parts.items():
                part.load_state_dict(saved[name])

    def step(self, losses: Iterable[Tensor], longest: float, pace: float, steps: int) -> None:
        """Each loss's gradient is cut to the length `longest`, so that no batch rules."""
        weights = list(self.network.parameters())
        for weight in weights:
            weight.grad = torch.zeros_like(weight)
        for loss in losses:
            gradients = torch.autograd.grad(loss, weights, materialize_grads=True)
            if (length := nn.utils.get_total_norm(gradients)).isfinite():
                for weight, gradient in zip(weights, gradients, strict=True):
                    weight.grad.add_(gradient, alpha=min(longest / float(length), 1))
        self.done += 1
        rate = pace * min(self.done / _WARM_UP, 1.005 - self.done / steps)
        for part, usual in ((self._muon, MUON_RATE), (self._adam, ADAM_RATE)):
            part.param_groups[0]["lr"] = rate * usual
            part.step()

    def save(self, validation: Tensor) -> None:
        click.echo(f"step {self.done}: validation {validation.numpy().round(3)}")
        state = {name: part.state_dict() for name, part in self._parts.items()}
        torch.save({"step": self.done, **state}, self._checkpoint.with_suffix(".part"))
        self._checkpoint.with_suffix(".part").replace(self._checkpoint)
