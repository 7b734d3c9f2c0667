"""A toy run's time goes to building its graphs, not to running them. This makes that cheaper."""

import contextlib
import gc

# Tracing makes objects by the million, and Python's default would search them all again and again.
gc.set_threshold(50_000)


@contextlib.contextmanager
def optimised(on):
    """Switches TensorFlow's graph optimiser, which takes about a sixth of a toy run's time.

    Off is for tests of what surrounds a step: folders, phases, tables. Users have it on, so tests
    of what a step computes keep it. Runs that must agree to the last bit need the same setting.
    """
    import tensorflow as tf

    options, name = tf.config.optimizer, "disable_meta_optimizer"
    before = options.get_experimental_options()[name]
    options.set_experimental_options({name: not on})
    try:
        yield
    finally:
        options.set_experimental_options({name: before})
