"""Writes a checkpoint as ONNX: ``python -m training.export checkpoint.pt network.onnx``."""

import sys
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper

from training.network import Network


def _store_as_half(model: onnx.ModelProto) -> None:
    """Halve the file. The runtime casts the weights back as it loads them."""
    for tensor in model.graph.initializer:
        if len(tensor.dims) == 4:
            name = tensor.name
            half = numpy_helper.to_array(tensor).astype(np.float16)
            tensor.CopyFrom(numpy_helper.from_array(half, f"{name}.half"))
            cast = helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT)
            model.graph.node.insert(0, cast)


def main(checkpoint: Path, target: Path) -> None:
    network = Network().eval()
    network.load_state_dict(torch.load(checkpoint)["network"])
    sizes = {2: "height", 3: "width"}
    torch.onnx.export(
        network,
        (*torch.ones(2, 1, 1, 64, 64), torch.zeros(1, 1, 1, 1), torch.zeros(1, 2, 1, 1)),
        target,
        input_names=["counts", "exposure", "floor", "correlation"],
        output_names=["rate", "variance"],
        dynamic_axes=dict.fromkeys(("counts", "exposure", "rate", "variance"), sizes),
        opset_version=17,
        dynamo=False,
    )
    model = onnx.load(target)
    _store_as_half(model)
    onnx.checker.check_model(model)
    onnx.save(model, target)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
