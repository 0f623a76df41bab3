"""What a stage of an estimator is given to work in. It never changes a result."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skellamctl.model.image import Window, whole
from skellamctl.runtime.devices import CPU
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import ReceptiveField, tile_size, windows, within

BLOCK_SIDE = 1088  # Of the largest plane that is estimated at once: 2 blocks span 2,048 pixels.
BLOCK_PIXELS = BLOCK_SIDE**2


def _carry_on() -> None:
    pass


@dataclass(frozen=True)
class Workspace:
    most_pixels: int = sys.maxsize  # To a stage's tile, where memory is short.
    checkpoint: Callable[[], None] = _carry_on  # Called before each tile; raises to cancel.
    device: str = CPU  # For the network. Another may round differently.

    def blockwise(
        self,
        function: Callable[..., np.ndarray],
        arrays: Sequence[np.ndarray],
        receptive_field: ReceptiveField,
        pixels: int,
        layers: tuple[int, ...] = (),
        widest: int = sys.maxsize,
    ) -> np.ndarray:
        """``function(*arrays)``, in threads, on tiles of about `pixels` to bound its memory.

        `layers` are axes that the function's result has in front of its input's. It is given no
        row longer than `widest`.
        """
        shape = arrays[0].shape
        held = receptive_field.pixels_held(shape, shape)
        pixels = min(pixels, self.most_pixels)
        if held <= pixels and shape[-1] <= widest:
            self.checkpoint()
            return function(*arrays)
        result = np.empty((*layers, *shape), np.float32)

        def compute(inner: Window) -> None:
            self.checkpoint()
            outer = receptive_field.around(inner, shape)
            tile = function(*(array[outer] for array in arrays))
            front = whole(layers)
            result[front + inner] = tile[front + within(inner, outer)]

        width = shape[-1]
        if width > widest:
            room = widest - 2 * (receptive_field.halo[-1] + receptive_field.grid[-1])
            width = math.ceil(width / math.ceil(width / room))
        size = tile_size((*shape[:-1], width), receptive_field, pixels, whole=shape)
        parallel_map(compute, windows(whole(shape), size))
        return result
