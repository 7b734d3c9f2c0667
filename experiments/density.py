"""The paper's table of density and speed-up: J2's ResNet-42, which needs no training.

    python -m experiments.density

It takes a minute or two, and writes experiments/results/density.jsonl.
"""

from collections.abc import Sequence

from absl import app

import dvn_tf as dvn
from experiments import rows


def main(argv: Sequence[str]) -> None:
    """Times one image through each level, as a dense model on one thread."""
    net = dvn.VirtualNetwork(
        [dvn.Task("tiny1", 50, (64, 64, 3))], "resnet-42", dvn.Layout.paper(1, 4)
    )
    measured = [
        {
            "level": row["level"],
            "parameters": net.cost(1, row["level"]).parameters,
            "milliseconds": round(row["milliseconds"], 2),
        }
        for row in dvn.profile(net, dense=True, runs=100)
    ]
    rows.write(rows.RESULTS / "density.jsonl", measured)
    print(*measured, sep="\n")


if __name__ == "__main__":
    app.run(main)
