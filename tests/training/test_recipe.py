import keras
import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.network.optimizers import FusedAdam, FusedNesterov
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings
from dvn_tf.training.hardware import best_precision


def test_the_papers_recipe():
    recipe = Recipe.of(Settings(recipe="paper"), images=50_000)
    assert (recipe.epochs, recipe.batch_size, recipe.weight_decay) == (200, 128, 1e-4)
    rates = [recipe.rate(step, 200) for step in (0, 99, 100, 149, 150, 199)]
    assert rates == pytest.approx([0.1, 0.1, 0.01, 0.01, 0.001, 0.001])


@pytest.mark.parametrize("name", ["balanced", "plain"])
def test_a_recipe_warms_up_and_decays(name):
    recipe = Recipe.of(Settings(recipe=name, learning_rate=1), images=50_000)
    rates = np.array([recipe.rate(step, 1000) for step in range(1000)])
    assert rates.argmax() == 150
    assert rates.max() == pytest.approx(1, abs=0.001)
    assert 0 < rates[-1] < rates[0] < 0.01


def test_a_small_data_set_gets_small_batches():
    recipes = [Recipe.of(Settings(recipe="balanced"), n) for n in (2, 500, 1100, 50_000)]
    assert [recipe.batch_size for recipe in recipes] == [16, 16, 64, 128]


def test_fewer_images_get_more_decay():
    recipes = [Recipe.of(Settings(recipe="balanced"), n) for n in (100, 12_800, 50_000)]
    assert [r.weight_decay for r in recipes] == pytest.approx([4e-3, 1.125e-3, 5e-4])
    assert Recipe.of(Settings(recipe="balanced", weight_decay=0), 100).weight_decay == 0


def test_the_decay_follows_the_learning_rate_that_is_given():
    recipe = Recipe.of(Settings(recipe="balanced", learning_rate=0.1), 12_800)
    assert recipe.learning_rate * recipe.weight_decay * 100 == pytest.approx(0.0225)


def test_fine_tuning_takes_enough_steps_however_few_the_images():
    recipes = [Recipe.of(Settings(recipe="fine_tune"), images) for images in (40, 500, 50_000)]
    assert [recipe.epochs for recipe in recipes] == [80, 10, 10]
    assert {(recipe.batch_size, recipe.learning_rate) for recipe in recipes} == {(32, 0.002)}


def test_the_global_batch_must_divide_among_replicas():
    with pytest.raises(dvn.DvnError, match="multiple of the 3 replicas"):
        Recipe.of(Settings(recipe="plain", batch_size=64), 1000, replicas=3)


@pytest.mark.parametrize(
    ("gpus", "flags", "expected"),
    [
        ([], ["avx2"], "float32"),
        ([], ["avx512_bf16"], "bfloat16"),
        ([(6, 1)], ["amx_bf16"], "float32"),
        ([(8, 0), (7, 5)], [], "float16"),
        ([(9, 0)], [], "bfloat16"),
    ],
)
def test_precision_follows_the_hardware(gpus, flags, expected):
    assert best_precision(gpus, flags) == expected


@pytest.mark.parametrize(
    ("fused", "stock"),
    [
        (FusedNesterov, lambda: keras.optimizers.SGD(momentum=0.9, nesterov=True)),
        (FusedAdam, keras.optimizers.Adam),
    ],
)
def test_a_fused_optimizer_is_keras_own_at_each_weights_rate(fused, stock):
    def end(optimizer, names, multiple=1):
        weights = [keras.Variable(np.float32([1, 2, 3]), name=name) for name in names]
        for rate in (0.1, 0.3, 0.05):
            optimizer.learning_rate = multiple * rate
            optimizer.apply([tf.sin(weight.value) for weight in weights], weights)
        return [weight.numpy() for weight in weights]

    wanted = end(stock(), "a") + end(stock(), "b", 0.1)
    ours = fused()
    ours.scale_rates({"b": 0.1})
    np.testing.assert_allclose(end(ours, "ab"), wanted, rtol=1e-5)
