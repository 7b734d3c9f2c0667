import numpy as np
import pytest
import tensorflow as tf

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

X = np.random.default_rng(0).integers(0, 256, (10, 8, 6, 3), np.uint8)
Y = np.arange(10) % 2
slices = tf.data.Dataset.from_tensor_slices

FORMS = {
    "plain": lambda: (X, Y),
    "lists": lambda: (list(X), Y.tolist()),
    "tensors": lambda: (tf.constant(X), tf.constant(Y)),
    "channels first": lambda: (X.transpose(0, 3, 1, 2), Y[:, None]),
    "floats to 1": lambda: (X / 255, Y * 1.0),
    "floats to 255": lambda: (X.astype(np.float32), Y.astype(str)),
    "one-hot": lambda: (X.astype(int), np.eye(2)[Y]),
    "data set": lambda: slices((X, Y)),
    "batched": lambda: slices((X / 255, np.eye(2)[Y])).batch(3),
    "named": lambda: slices({"image": X, "label": Y.astype(bytes)}),
}


def whole(source, **options):
    data = load_data(source, for_evaluation=True, **options)
    return data.classes, data.held_out.take(range(10)).tolist(), data.held_out.labels.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_data(form):
    classes, *pairs = whole(FORMS[form]())
    assert classes == ("0", "1")
    assert sorted(zip(*pairs, strict=True)) == sorted(zip(X.tolist(), Y.tolist(), strict=True))


def test_a_data_set_that_shuffles_always_splits_alike():
    shuffled = slices((X, Y)).shuffle(10, seed=0).batch(3)
    assert len({load_data(shuffled).fingerprint for _ in range(3)}) == 1


def test_grey_batches():
    assert sorted(whole(slices((X[..., 0], Y)).batch(4))[1]) == sorted(X[..., :1].tolist())


@pytest.mark.parametrize("wrap", [tuple, slices])
def test_a_pair_is_training_and_held_out(wrap):
    data = load_data((wrap((X[:9], Y[:9])), wrap((X[9:], Y[9:]))))
    assert (data.held_out.labels.tolist(), data.split_made, data.source) == ([1], False, None)
    assert sorted(data.train.take(range(9)).tolist()) == sorted(X[:9].tolist())


def test_keras_class_names_are_kept(pets, seen):
    dataset = tf.keras.utils.image_dataset_from_directory(pets, image_size=(8, 8), verbose=False)
    assert seen(load_data(dataset)) == seen(load_data(pets))


def test_class_names_replace_those_that_prefetching_drops(pets, seen, caplog):
    names = ["dog", "cat"]
    whole = tf.keras.utils.image_dataset_from_directory(
        pets, image_size=(8, 8), class_names=names, verbose=False
    )
    bare = whole.prefetch(1)
    assert load_data((bare, bare)).classes == ("0", "1") and "class_names=" in caplog.text
    for pair in ((bare, bare), (whole, bare)):
        assert seen(load_data(pair, class_names=names)) == seen(load_data(pets))
    dogs = bare.unbatch().filter(lambda image, label: label == 0)
    for source, given, message in [
        ((whole, bare), None, "one has lost them"),
        ((bare, dogs), names, "may mean other classes"),
        (whole, ["cat", "dog"], "own numbers"),
        (bare, ["bird", "dog", "cat"], '"cat" is empty'),
        ((X, Y + 1), names, "labels 0 to 1"),
        ((X, Y), ["cat", "cat"], "different names"),
    ]:
        with pytest.raises(DvnError, match=message):
            load_data(source, class_names=given)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: (X / 127.5 - 1, Y), "got values from -1 to 1"),
        (lambda: (X / 100, Y), "to 2.55"),
        (lambda: (X * np.nan, Y), "finite"),
        (lambda: (X.reshape(10, -1), Y), r"got shape \(144,\)"),
        (lambda: (X[:, :3], Y), "first or last"),
        (lambda: (X, Y[:9]), "10 images and 9 labels"),
        (lambda: (X, Y / 2), "got 0.5"),
        (lambda: (X, np.full((10, 2), 0.5)), "one label"),
        (lambda: ((X, Y), (X / 255, Y)), "one range"),
        (lambda: X, "got ndarray"),
        (lambda: slices((X, Y)).repeat(), "endless"),
        (lambda: slices(X), r"must be \(image, label\)"),
        (lambda: slices((X, Y)).take(0), "empty"),
    ],
)
def test_doubtful_input_is_refused(source, message):
    with pytest.raises(DvnError, match=message):
        load_data(source())


def test_npz(tmp_path):
    np.savez(tmp_path / "a.npz", images=X / 255, labels=Y, class_names=["cat", "dog"])
    assert whole(tmp_path / "a.npz") == (("cat", "dog"), X.tolist(), Y.tolist())
    np.savez_compressed(tmp_path / "b.npz", x_train=X[:8], y_train=Y[:8], X_test=X, y_test=Y)
    assert whole(tmp_path / "b.npz") == (("0", "1"), X.tolist(), Y.tolist())
    np.savez(tmp_path / "c.npz", x=X, kind=1 - Y)
    assert whole(tmp_path / "c.npz", label="kind")[2] == (1 - Y).tolist()
    with pytest.raises(DvnError, match='has "kind", "x"'):
        load_data(tmp_path / "c.npz")
    np.savez(tmp_path / "d.npz", x=X, y=Y.astype(object))
    with pytest.raises(DvnError, match="not pickled objects"):
        load_data(tmp_path / "d.npz")


@pytest.mark.parametrize(
    ("arrays", "label"),
    [
        ({"classes": 1 - Y}, "classes"),
        ({"y": 1 - Y, "label_names": np.array(["b", "a"])[Y]}, None),
        ({"coarse": 1 - Y, "y": np.arange(10) % 3, "class_names": ["a", "b", "c"]}, "coarse"),
    ],
)
def test_npz_labels_are_not_renamed_by_an_array_that_is_not_their_names(tmp_path, arrays, label):
    np.savez(tmp_path / "a.npz", x=X, **arrays)
    assert whole(tmp_path / "a.npz", label=label) == (("0", "1"), X.tolist(), (1 - Y).tolist())
