"""`dvn` in forks of a script's process, so that many runs share one import of TensorFlow."""

import os
import sys
import time

import dvn_tf
from dvn_tf.cli import console
from dvn_tf.cli.main import main
from tests import graphs, toys  # noqa: F401 (The first makes tracing quicker.)

os.environ["CUDA_VISIBLE_DEVICES"] = "-1"  # CUDA does not survive a fork.
console.load_tensorflow()
dvn_tf.train = toys.tiny_for(toys.BACKBONE)


def saved_step(run):
    return max((int(path.stem[5:]) for path in run.glob("checkpoints/step-*")), default=0)


class Fork:
    """A running command, which ends as it would in a process of its own."""

    def __init__(self, *arguments, **environment):
        read, write = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            os.dup2(write, 1)
            os.dup2(write, 2)
            os.environ.update(environment)
            sys.argv[1:] = arguments
            main()  # Its SystemExit passes through the caller, which must not catch it.
        os.close(write)
        self.output = os.fdopen(read)

    def send(self, number):
        os.kill(self.pid, number)

    def wait_for(self, seen, pause=0.0002):
        deadline = time.monotonic() + 300
        while not seen():
            assert not os.waitpid(self.pid, os.WNOHANG)[0], self.output.read()
            assert time.monotonic() < deadline
            time.sleep(pause)

    def ended(self):
        """Waits for the rest of its output, and its exit status."""
        return self.output.read(), os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
