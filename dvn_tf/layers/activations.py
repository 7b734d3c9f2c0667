"""The ONNX form of each activation. Keras computes each under the same name."""

from collections.abc import Callable

from dvn_tf.layers.contexts import Graph

ONNX: dict[str, Callable[[Graph, str], str]] = {
    "relu": lambda graph, x: graph.node("Relu", x),
    "relu6": lambda graph, x: graph.node("Clip", x, graph.constant(0), graph.constant(6)),
    "sigmoid": lambda graph, x: graph.node("Sigmoid", x),
    "silu": lambda graph, x: graph.node("Mul", x, graph.node("Sigmoid", x)),
    "hard_sigmoid": lambda graph, x: graph.node("HardSigmoid", x, alpha=1 / 6, beta=0.5),
    "hard_silu": lambda graph, x: graph.node("HardSwish", x),
    "softmax": lambda graph, x: graph.node("Softmax", x),
}
