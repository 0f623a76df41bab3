"""Ships a checkpoint: ``python -m training.export checkpoint.pt``.

Writes the package's network, with its blocks in 8 bits, and the weights that training goes on from.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import onnx
import torch
from onnxruntime import quantization

from training.network import RANGE, Network

WEIGHTS = Path(__file__).with_name("weights.npz")
_SHIPPED = Path(__file__).parents[1] / "skellamctl/estimators/adaptive/weights/network.onnx"
_EXAMPLE = {
    "counts": torch.ones(1, 1, 64, 64),
    "exposure": torch.ones(1, 1, 64, 64),
    "floor": torch.zeros(1, 1, 1, 1),
    "correlation": torch.zeros(1, 2, 1, 1),
}


class _OneExample(quantization.CalibrationDataReader):
    """The quantiser insists on data, though every range is given."""

    def __init__(self) -> None:
        self._feeds = iter([{name: values.numpy() for name, values in _EXAMPLE.items()}])

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self._feeds, None)


def _quantise(source: Path, target: Path) -> None:
    nodes = [n for n in onnx.load(source).graph.node if n.name.startswith(("/down.", "/up."))]
    readers = {node.input[0]: node for node in nodes if node.op_type == "Clip"}
    names, ranges = [], {}
    for node in (node for node in nodes if node.op_type == "Conv"):
        clip, first = readers[node.output[0]], "/first/" in node.name
        names += [node.name, clip.name]
        ranges[node.output[0]] = ranges[clip.output[0]] = 0 if first else -RANGE
        ranges.setdefault(node.input[0], -RANGE)
    overrides = {
        name: [{"rmin": np.float32(lowest), "rmax": np.float32(RANGE)}]
        for name, lowest in ranges.items()
    }
    quantization.quantize_static(
        source,
        target,
        _OneExample(),
        per_channel=True,
        reduce_range=True,  # 7-bit weights: without VNNI, x86 sums pairs of products in 16 bits.
        activation_type=quantization.QuantType.QUInt8,
        nodes_to_quantize=names,
        extra_options={"TensorQuantOverrides": overrides},
    )


def _drop_input_bounds(path: Path) -> None:
    """Rounding a block's input to 8 bits bounds it too."""
    model = onnx.load(path)
    makers = {node.output[0]: node for node in model.graph.node}
    for conv in [node for node in model.graph.node if node.name.endswith("/first/Conv")]:
        rounding = makers[makers[conv.input[0]].input[0]]
        clip = makers[rounding.input[0]]
        rounding.input[0] = clip.input[0]
        for node in (clip, *(makers[bound] for bound in clip.input[1:])):
            model.graph.node.remove(node)
    onnx.save(model, path)


def main(checkpoint: Path) -> None:
    network = Network().eval()
    network.load_state_dict(torch.load(checkpoint)["network"])
    np.savez(WEIGHTS, **{name: w.half().numpy() for name, w in network.state_dict().items()})
    with tempfile.TemporaryDirectory() as folder:
        sizes, exact = {2: "height", 3: "width"}, Path(folder, "float.onnx")
        torch.onnx.export(
            network,
            tuple(_EXAMPLE.values()),
            exact,
            input_names=list(_EXAMPLE),
            output_names=["rate", "variance"],
            dynamic_axes=dict.fromkeys(("counts", "exposure", "rate", "variance"), sizes),
            opset_version=17,
            dynamo=False,
        )
        _quantise(exact, _SHIPPED)
    _drop_input_bounds(_SHIPPED)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
