import numpy as np
import pytest
import tensorflow as tf

from dvn_tf.network.cpu import winograd


def both_ways(convolve, x, kernel):
    with tf.GradientTape() as tape:
        tape.watch([x, kernel])
        y = convolve(x, kernel)
    upstream = tf.cast(np.random.default_rng(1).normal(size=y.shape), y.dtype)
    return [tf.cast(t, tf.float64).numpy() for t in (y, *tape.gradient(y, [x, kernel], upstream))]


def assert_close(convolve, shape, stride, dtype, tolerance, padding="SAME"):
    rng = np.random.default_rng(0)
    x, kernel = (tf.cast(rng.normal(size=s), dtype) for s in (shape, (3, 3, shape[3], 5)))
    exact = [tf.cast(t, tf.float64) for t in (x, kernel)]
    direct = both_ways(lambda x, k: tf.nn.conv2d(x, k, stride, padding), *exact)
    for ours, theirs in zip(both_ways(convolve, x, kernel), direct, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max())


@pytest.mark.parametrize("size", [(1, 1), (4, 4), (7, 10), (16, 9)])
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("padding", ["SAME", [(0, 0), (1, 1), (1, 1), (0, 0)]])
def test_it_is_the_same_convolution(size, stride, padding):
    def convolve(x, kernel):
        return winograd.Convolver().winograd(x, kernel, stride, centred=padding != "SAME")

    assert_close(convolve, (2, *size, 3), stride, tf.float64, 1e-12, padding)


@pytest.mark.parametrize("stride", [1, 2])
def test_rounding_stays_small_where_training_chooses_it(stride):
    def convolve(x, kernel):
        assert winograd.suits(x, kernel, stride)
        return winograd.Convolver()(x, kernel, stride, False)

    assert_close(convolve, (3, 4 * stride, 4 * stride, 128), stride, tf.float32, 2e-5)
