"""The network that measures noise, and its loss. `noise/measuring/readings.py` runs it."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from skellamctl.core.correlation import BANDS, SHARES
from skellamctl.noise.measuring.statistics import CELL_FEATURES, PATCH_FEATURES, PIXEL_FEATURES

WIDTH, _BLOCKS, _POOLS = 64, 4, 4
_FREEDOM = 4.0  # Of Student's distribution for a cell's error, which the fit assumes too.
_WEAKEST = 0.01  # Of the mean power. Rounding and the scene hide any less.
_HEAVY = 0.15  # A lighter tail makes no difference.
_SHARES = torch.tensor(SHARES, dtype=torch.float32).ravel()


class Block(nn.Module):
    """Looks at the next cells, and at the whole patch through means that it weights itself."""

    def __init__(self) -> None:
        super().__init__()
        self.near, self.mix = nn.Conv2d(WIDTH, WIDTH, 3, padding=1), nn.Conv2d(WIDTH, WIDTH, 1)
        self.attention = nn.Conv2d(WIDTH, _POOLS, 1)
        self.gather = nn.Linear((_POOLS + 2) * WIDTH, 2 * WIDTH)
        self.update, self.scatter = nn.Linear(2 * WIDTH, 2 * WIDTH), nn.Linear(2 * WIDTH, WIDTH)
        for layer in (self.mix, self.update, self.scatter):
            layer.weight.data *= 0.3

    def forward(self, cells: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
        cells = cells + self.mix(F.relu(self.near(cells) + self.scatter(whole)[..., None, None]))
        weights = self.attention(cells).flatten(2).softmax(2)
        pooled = (weights @ cells.flatten(2).transpose(1, 2)).flatten(1)
        return cells, whole + self.update(F.relu(self.gather(torch.cat([pooled, whole], 1))))


class Gauge(nn.Module):
    """Answers twice: supposing the noise white, and supposing it correlated.

    `cells` (N, 2, 2, rows, columns): for each supposition, the logarithm of a cell's variance over
    its power, and that of its error. `shared` (N, 2): the logarithm of the error that all cells
    share. `odds` (N, 2): logits that the noise is correlated, and that its tail is not Poisson's.
    `spectrum` (N, BANDS²): logarithms of its powers, if it is correlated. `line` (N, 2, 3): for the
    logarithms of the gain and of the read variance, in units of the patch's typical power, and for
    the tail if there is one, a value and the logarithm of its error.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(
            *(nn.Conv2d(PIXEL_FEATURES, 16, 4, 2, 1), nn.ReLU()),
            *(nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU(), nn.Conv2d(32, 32, 3, padding=1), nn.ReLU()),
            nn.Conv2d(32, WIDTH, 2, 2),
        )
        self.inlets = nn.ModuleList(
            [nn.Conv2d(CELL_FEATURES, WIDTH, 1), nn.Linear(PATCH_FEATURES, 2 * WIDTH)]
        )
        self.blocks = nn.ModuleList(Block() for _ in range(_BLOCKS))
        self.outlets = nn.ModuleList([nn.Conv2d(WIDTH, 4, 1), nn.Linear(2 * WIDTH, 10 + BANDS**2)])
        for outlet in self.outlets:
            outlet.weight.data *= 0.2

    def forward(self, pixels: Tensor, cells: Tensor, patch: Tensor) -> tuple[Tensor, ...]:
        cells, whole = self.stem(pixels) + self.inlets[0](cells), self.inlets[1](patch)
        for block in self.blocks:
            cells, whole = block(cells, whole)
        shared, odds, line, spectrum = self.outlets[1](whole).split((2, 2, 6, BANDS**2), 1)
        spectrum = spectrum - torch.log(spectrum.exp() @ _SHARES)[:, None]
        value, error = self.outlets[0](cells).split(2, 1)
        cells = torch.stack([value + 0.7, F.softplus(error + 2) - 4], 2)
        return cells, F.softplus(shared + 2) - 4.5, odds, spectrum, line.reshape(-1, 2, 3)


def _student(error: Tensor, log_scale: Tensor) -> Tensor:
    return log_scale + (_FREEDOM + 1) / 2 * torch.log1p((error / log_scale.exp()) ** 2 / _FREEDOM)


def losses(outputs: tuple[Tensor, ...], truth: dict[str, Tensor]) -> Tensor:
    """Means over a batch: of the cells, their shared error, the odds, the spectrum and the line."""
    cells, shared, odds, spectrum, line = outputs
    correlated, usable, is_line = truth["correlated"], truth["usable"], truth["is_line"]
    own = (torch.arange(len(cells)), correlated.long())
    value, log_scale = cells[own].unbind(1)
    error = value - truth["variance"]

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        return (values * weights).sum((1, 2)) / (weights.sum((1, 2)) + 1e-6)

    common = mean(error, usable * torch.exp(-2 * log_scale.detach()))
    has_tail = (truth["line"][:, 2] > _HEAVY).float()
    chances = F.binary_cross_entropy_with_logits(
        odds,
        torch.stack([correlated, has_tail], 1),
        torch.stack([is_line * 0 + 1, truth["tail_known"]], 1),
    )
    # The power in each band is what a denoiser needs, so the variance's error is added in.
    bands = torch.log((spectrum.exp() + _WEAKEST) / (truth["spectrum"] + _WEAKEST))
    bands = (bands.abs() + 2 * (bands + common[:, None]).abs()).mean(1)
    on_line = _student(line[:, 0] - truth["line"], F.softplus(line[:, 1] + 2) - 3)
    on_line = on_line[:, :2].sum(1) * is_line + 2 * on_line[:, 2] * has_tail
    parts = (
        mean(_student(error, log_scale) + 2 * error.abs(), usable),
        _student(common, shared[own]) + 4 * common.abs(),
        chances,
        bands * correlated,
        on_line,
    )
    return torch.stack([part.mean() for part in parts])
