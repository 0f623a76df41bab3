"""Ships a checkpoint: ``python -m training.export checkpoint.pt``.

Writes the package's network, and the weights that training goes on from. The checkpoint may be of
either network. The denoiser's blocks are stored in 8 bits.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import onnx
import torch
from onnxruntime import quantization

from skellamctl.core.correlation import WHITE
from skellamctl.methods.network.conditioning import conditions
from skellamctl.noise.measuring.statistics import describe
from training.gauge import Gauge
from training.network import RANGE, Network

_PACKAGE = Path(__file__).parents[1] / "skellamctl"
_SHIPPED = _PACKAGE / "methods/network/network.onnx"
_EXAMPLE = {
    "counts": torch.ones(1, 1, 64, 64),
    "exposure": torch.ones(1, 1, 64, 64),
    "pedestal": torch.zeros(1, 1, 1, 1),
    "scales": torch.tensor(conditions(WHITE, 0.0)[0])[None, None],
    "spectrum": torch.tensor(conditions(WHITE, 0.0)[1])[None, None],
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


def _drop_input_bounds(model: onnx.ModelProto) -> None:
    """Rounding a block's input to 8 bits bounds it too."""
    makers = {node.output[0]: node for node in model.graph.node}
    for conv in [node for node in model.graph.node if node.name.endswith("/first/Conv")]:
        rounding = makers[makers[conv.input[0]].input[0]]
        clip = makers[rounding.input[0]]
        rounding.input[0] = clip.input[0]
        for node in (clip, *(makers[bound] for bound in clip.input[1:])):
            model.graph.node.remove(node)


def _widen_logarithms(model: onnx.ModelProto) -> None:
    """In single precision, their last bit depends on where threads cut an array."""
    nodes = []
    for node in model.graph.node:
        if node.op_type != "Log":
            nodes.append(node)
            continue
        given, taken = f"{node.name}/given", f"{node.name}/taken"
        nodes += [
            onnx.helper.make_node("Cast", node.input, [given], to=onnx.TensorProto.DOUBLE),
            onnx.helper.make_node("Log", [given], [taken]),
            onnx.helper.make_node("Cast", [taken], node.output, to=onnx.TensorProto.FLOAT),
        ]
    del model.graph.node[:]
    model.graph.node.extend(nodes)


def _export_gauge(gauge: Gauge) -> None:
    inputs, outputs = (
        ["pixels", "cells", "patch"],
        ["variance", "shared", "odds", "spectrum", "line"],
    )
    seen = describe(np.random.default_rng(0).normal(size=(2, 32, 48)), 0)
    sizes = {name: {0: "patches"} for name in inputs + outputs}
    for name, first in (("pixels", 2), ("cells", 2), ("variance", 3)):
        sizes[name] |= {first: f"{name}_rows", first + 1: f"{name}_columns"}
    torch.onnx.export(
        gauge,
        tuple(map(torch.from_numpy, seen[:3])),
        _PACKAGE / "noise/measuring/gauge.onnx",
        input_names=inputs,
        output_names=outputs,
        dynamic_axes=sizes,
        opset_version=17,
        dynamo=False,
    )


def _export_denoiser(network: Network) -> None:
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
    model = onnx.load(_SHIPPED)
    _drop_input_bounds(model)
    _widen_logarithms(model)
    onnx.save(model, _SHIPPED)


def main(checkpoint: Path) -> None:
    weights = torch.load(checkpoint)["network"]
    network, name = (Network(), "weights") if "limits" in weights else (Gauge(), "gauge")
    network.eval().load_state_dict(weights)
    halves = {key: weight.half().numpy() for key, weight in weights.items()}
    np.savez(Path(__file__).with_name(f"{name}.npz"), **halves)
    _export_gauge(network) if isinstance(network, Gauge) else _export_denoiser(network)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
