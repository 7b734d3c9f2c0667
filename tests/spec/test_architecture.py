import pytest

import dvn_tf as dvn
from dvn_tf.spec.architecture import Architecture


def tasks(count, classes=10, side=32):
    return [dvn.Task(f"t{n}", classes, (side, side, 3)) for n in range(count)]


def test_resnet_42_has_the_papers_sizes():
    architecture = Architecture.of(tasks(4, 50, 64), "resnet-42")
    for task in (1, 2, 3, 4):
        counts = [architecture.cost(task, level).parameters for level in (1, 2, 3, 4)]
        assert counts == [1_875_298, 7_473_810, 16_795_586, 29_840_626]
        assert [round(count / 1e6, 1) for count in counts] == [1.9, 7.5, 16.8, 29.8]


def test_wrn_32_4_has_the_papers_size():
    assert round(Architecture.of(tasks(2), "wrn-32-4").cost(1, 2).parameters / 1e6, 1) == 7.4


def test_multiply_adds_by_hand():
    # Level 1 of two units has 8, 16 and 32 channels, on maps of 32, 16 and 8.
    convs = 32**2 * (3 * 8 + 2 * 8 * 8) + 16**2 * (8 * 16 + 16 * 16) + 8**2 * (16 * 32 + 32 * 32)
    assert Architecture.of(tasks(2), "wrn-8-1").cost(1, 1).macs == 9 * convs + 32 * 10


def test_the_input_stride_brings_tasks_to_one_map_size():
    assert [tasks(1, side=side)[0].stride for side in (28, 32, 64, 96)] == [1, 1, 2, 3]


@pytest.mark.parametrize(
    ("backbone", "cause"),
    [
        ("vgg-16", "wrn-DEPTH-WIDTH"),
        ("wrn-14", "wrn-DEPTH-WIDTH"),
        ("wrn-13-2", "depth must be"),
        ("resnet-50000", "depth must be"),
        ("wrn-14-99", "width must be"),
        ("wrn-8-0.07", "every unit needs a channel"),
        ("resnet-202-16", "Use a smaller backbone"),
    ],
)
def test_a_bad_backbone_is_refused(backbone, cause):
    with pytest.raises(dvn.DvnError, match=cause):
        Architecture.of(tasks(2), backbone)


@pytest.mark.parametrize("name", ["", "../up", "a/b", "<b>", "12", ".hidden", "a\n", None])
def test_a_name_that_could_be_a_path_or_a_number_is_refused(name):
    with pytest.raises(dvn.DvnError, match="a task's name"):
        dvn.Task(name, 2, (8, 8, 1))
