"""The ONNX form of each activation. Keras computes each under the same name."""

from collections.abc import Callable

from dvn_tf.layers.contexts import Graph


def _hard_sigmoid(graph: Graph, x: str) -> str:
    """Spelt out, since OpenCV silently computes `Mul(x, HardSigmoid(y))` wrongly."""
    line = graph.node("Add", graph.node("Mul", x, graph.constant(1 / 6)), graph.constant(0.5))
    return graph.node("Clip", line, graph.constant(0), graph.constant(1))


ONNX: dict[str, Callable[[Graph, str], str]] = {
    "relu": lambda graph, x: graph.node("Relu", x),
    "relu6": lambda graph, x: graph.node("Clip", x, graph.constant(0), graph.constant(6)),
    "sigmoid": lambda graph, x: graph.node("Sigmoid", x),
    "silu": lambda graph, x: graph.node("Mul", x, graph.node("Sigmoid", x)),
    "hard_sigmoid": _hard_sigmoid,
    "hard_silu": lambda graph, x: graph.node("HardSwish", x),
    "linear": lambda graph, x: x,
    "softmax": lambda graph, x: graph.node("Softmax", x),
}
