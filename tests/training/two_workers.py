"""Two real workers. They listen on every interface, so this runs where there is only loopback."""

import fcntl
import json
import signal
import socket
import struct
import sys
from pathlib import Path

from dvn_tf.storage import runs
from tests import toys
from tests.pretrained.timm_reference import write_seeded
from tests.training.forks import Fork, saved_step

SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def main(folder):
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    with socket.socket() as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    task = f"--task=a={toys.source(folder / 'a.npz', count=206)}"
    options = toys.QUICK | {"backbone": toys.BACKBONE, "units": 1, "epochs": 20, "batch_size": 32}

    def workers(run="run", **changes):
        cluster = {"worker": ["127.0.0.1:2222", "127.0.0.1:2223"]}
        return [
            Fork(
                *("train", task),
                # A folder of its own shows that the second worker needs and writes none.
                *toys.flags(run_dir=folder / f"{run}{index}", **options | changes),
                TF_CONFIG=json.dumps(
                    {"cluster": cluster, "task": {"type": "worker", "index": index}}
                ),
            )
            for index in (0, 1)
        ]

    def after_an_epoch(chief):
        before = saved_step(folder / "run0")
        chief.wait_for(lambda: saved_step(folder / "run0") > before, pause=0.01)

    for victim in (1, 0):
        pair = workers()
        after_an_epoch(pair[0])
        pair[victim].send(signal.SIGKILL)
        output, status = pair[1 - victim].ended()
        assert "another worker has stopped" in output, output
        assert status == 2 and "Traceback" not in output, (status, output)
        pair[victim].ended()

    pair = workers()
    after_an_epoch(pair[0])
    pair[1].send(signal.SIGTERM)
    for output, status in map(Fork.ended, pair):
        assert status == 128 + signal.SIGTERM and "and saved" in output, (status, output)

    for output, status in map(Fork.ended, workers()):
        assert status == 0 and "Continuing from step" in output, (status, output)
    record = runs.read_record(folder / "run0")
    assert record.hardware.workers == 2
    assert [(row.examples, row.accuracy) for row in record.results] == [(42, 1)]
    assert [line["epoch"] for line in runs.read_metrics(folder / "run0")] == list(range(1, 21))
    assert not (folder / "run1").exists()

    del options["backbone"]
    tuning = {"pretrained": write_seeded(folder / "weights"), "tune": "always", "image_size": 16}
    for output, status in map(Fork.ended, workers("tuned", epochs=1, **tuning)):
        assert status == 0, output
    record = runs.read_record(folder / "tuned0")
    assert [row.kept for row in record.tuning] == [True] and record.results[0].accuracy > 0.9


if __name__ == "__main__":
    main(Path(sys.argv[1]))
