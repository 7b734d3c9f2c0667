import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from dvn_tf.data import load_data
from dvn_tf.data.leaks import share_split
from dvn_tf.data.sides import families
from dvn_tf.evaluation.held_out import UnseenImages, digests_of
from dvn_tf.storage.digests import Digests


def images(numbers, side=6):
    return np.asarray(numbers, np.uint8)[:, None, None, None] * np.ones((side, side, 1), np.uint8)


def numbers(split):
    return split.take(range(len(split)))[:, 0, 0, 0].tolist()


def test_a_chain_of_equal_keys_is_one_family():
    keys = np.array([[1, 2, 2, 3, 4, 3], [7, -1, 8, 8, -1, 7]])
    assert families(*keys).tolist() == [0, 0, 0, 0, 4, 0]


@settings(max_examples=30)
@given(st.lists(st.integers(0, 59), max_size=120), st.integers(0, 9))
def test_copies_fall_on_one_side(copies, seed):
    given = np.array([*range(60), *copies])
    data = load_data((images(given), given % 3), seed=seed)
    assert not set(numbers(data.train)) & set(numbers(data.held_out))
    assert sorted(numbers(data.train) + numbers(data.held_out)) == sorted(given)
    for split in (data.train, data.held_out):
        assert split.labels.tolist() == [number % 3 for number in numbers(split)]
        assert set(split.labels) == {0, 1, 2}
    assert abs(len(data.held_out) - 0.2 * len(given)) <= 1.5 * np.bincount(given).max() + 1.5
    assert copies or data.as_drawn() is data


def test_copies_across_a_sources_own_parts_are_named(tmp_path, caplog):
    for name, number in {"train/a/1": 1, "train/b/2": 2, "test/a/3": 3, "test/b/twin": 2}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        Image.fromarray(images([number])[0, ..., 0]).save(tmp_path / f"{name}.png")
    data = load_data(tmp_path)
    assert f'"{tmp_path}/test/b/twin.png" is "{tmp_path}/train/b/2.png"' in caplog.text
    unseen = UnseenImages(data.held_out, 0).without("task", digests_of({"task": data}))
    assert (numbers(unseen.images), unseen.seen) == ([3], 1)


@pytest.fixture
def table(tmp_path):
    for number, image in enumerate(images(range(60))):
        Image.fromarray(image[..., 0]).save(tmp_path / f"{number}.png")

    def write(patient, part=lambda number: "train"):
        rows = [f"{n}.png,{n % 2},{patient(n)},{part(n)}" for n in range(60)]
        (tmp_path / "all.csv").write_text("\n".join(["path,label,patient,split", *rows]))
        return f"{tmp_path / 'all.csv'},group=patient"

    return write


@pytest.mark.parametrize(("each", "held"), [(4, 12), (6, 12), (30, 30)])
@pytest.mark.parametrize("options", ["", ",seed=1", ",limit=20"])
def test_a_group_falls_on_one_side(table, each, held, options):
    data = load_data(table(lambda number: f"p{number // each}") + options)
    trained, held_out = ({n // each for n in numbers(s)} for s in (data.train, data.held_out))
    assert not trained & held_out
    assert (len(data.train), len(data.held_out)) == (20 if "limit" in options else 60 - held, held)
    again = load_data(data.source, for_evaluation=True)
    assert numbers(again.held_out) == numbers(data.held_out)


def test_a_new_image_of_a_trained_group_is_left_out(table):
    data = load_data(table(lambda number: f"p{number // 6}") + ",limit=30")
    everything = load_data(table(lambda number: f"p{number // 6}"), for_evaluation=True).held_out
    unseen = UnseenImages(everything, 0).without("task", digests_of({"task": data}))
    assert not {n // 6 for n in numbers(unseen.images)} & {n // 6 for n in numbers(data.train)}
    assert set(numbers(unseen.images)) >= set(numbers(data.held_out))


def test_groups_that_cannot_be_kept_apart_are_named(table, caplog):
    with pytest.raises(ValueError, match="more groups"):
        load_data(table(lambda number: number % 2))
    load_data(table(lambda n: f"p{n // 4}", lambda n: "test" if n >= 50 else "train"))
    assert 'both its training and its held-out part: "p12"' in caplog.text


def test_tasks_that_share_images_share_their_split():
    given = np.arange(120)
    data = {
        "parity": load_data((images(given), given % 2)),
        "small": load_data((images(given[20:]), given[20:] // 25), image_size=5, seed=1),
        "own": load_data(((images([0, 1, 2]), [0, 1, 0]), (images([3, 4]), [1, 0]))),
    }
    shared = share_split(data, Digests())
    trained = {n for each in shared.values() for n in numbers(each.train)}
    assert not trained & {n for each in shared.values() for n in numbers(each.held_out)}
    assert shared["own"] is data["own"]
    for name in ("parity", "small"):
        assert abs(len(shared[name].held_out) - len(data[name].held_out)) <= 3
        assert shared[name].as_drawn() is data[name]
    assert shared["small"].fingerprint != data["small"].fingerprint


@pytest.mark.parametrize("rare_is_held_out", [False, True])
def test_a_later_task_keeps_its_rare_class_on_both_sides(rare_is_held_out):
    given = np.arange(100)
    first = load_data((images(given), given % 2))
    rare = numbers(first.held_out if rare_is_held_out else first.train)[:3]
    second = load_data((images(given), np.isin(given, rare).astype(int)))
    one, two = share_split({"one": first, "two": second}, Digests()).values()
    assert sorted(numbers(one.held_out)) == sorted(numbers(two.held_out))
    assert set(two.train.labels) == set(two.held_out.labels) == {0, 1}
