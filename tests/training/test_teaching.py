"""Learning from unlabelled photos: on made-up features, and through whole runs."""

import csv
import dataclasses
import types

import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.evaluation.cross_validation import Rows, fit_head
from dvn_tf.pretrained.teacher import Teacher, read_teacher
from dvn_tf.spec.progress import silent
from dvn_tf.spec.targets import OneClass
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests, among
from dvn_tf.training.phases import teaching
from dvn_tf.training.teaching.feature_cache import teacher_features
from dvn_tf.training.teaching.labeller import Labeller
from dvn_tf.training.teaching.review import Review
from dvn_tf.training.teaching.table import write_table
from tests.pretrained import dinov2_reference, timm_reference
from tests.pretrained.test_exits import IMAGES, SIZE, TUNED, shallow
from tests.training.test_questions import tinted

pytestmark = pytest.mark.usefixtures("quick_runs")
THREE, LABELLED = OneClass(("a", "b", "c")), 60


def made_up(signal, width, seed, count=1000):
    """Features in which the class is as clear as `signal` says, and the classes."""
    labels = np.arange(count) % 3
    features = np.random.default_rng(seed).normal(size=(count, width))
    return np.float32(features + signal * np.eye(width)[labels]), labels


def labeller_of(features, labels, relatives=None):
    rows = Rows(labels[:LABELLED], labels[:LABELLED], np.arange(LABELLED), np.zeros(LABELLED, bool))
    relatives = np.full(len(features) - LABELLED, -1) if relatives is None else relatives
    return Labeller(features, rows, relatives, THREE, 0)


def test_a_good_teacher_lifts_the_student_and_keeps_it_calibrated():
    labeller, (student, _) = labeller_of(*made_up(6, 8, 0)), made_up(2, 100, 1)
    alone = fit_head(student[:LABELLED], labeller.rows, THREE)
    taught = fit_head(student, labeller.rows, THREE, teach=labeller.label)
    new, labels = made_up(2, 100, 2, 3000)
    before, after = (THREE.activate(new @ head.kernel + head.bias) for head in (alone, taught))
    accuracy = np.mean(after.argmax(axis=1) == labels)
    assert accuracy > np.mean(before.argmax(axis=1) == labels) + 0.08
    assert after.max(axis=1).mean() == pytest.approx(accuracy, abs=0.07)
    assert taught.loss < alone.loss


def test_a_fold_s_labels_do_not_reach_it_through_the_teacher():
    """On noise, a teacher that knew them would make the student seem to know them too."""
    noise, labels = made_up(0, 200, 0)
    labeller = labeller_of(noise, labels)
    honest = fit_head(noise, labeller.rows, THREE, teach=labeller.label)
    leaky = fit_head(
        noise, labeller.rows, THREE, teach=lambda _: labeller.label(labeller.everything)
    )
    assert honest.validated < 0.5 < 0.8 < leaky.validated


def test_unrelated_photos_and_relatives_of_a_fold_do_not_train():
    features, labels = made_up(6, 8, 0)
    features[500:, 3:] += 5
    labeller = labeller_of(features, labels, np.where(np.arange(940) < 100, 7, -1))
    trains = labeller.label(labeller.everything).train_mask
    assert trains[:440].mean() > 0.9 and not trains[440:].any()
    for learns in labeller.fold_masks():
        assert labeller.label(learns).train_mask[:100].any() == learns[7]


def test_the_review_finds_a_wrong_label_and_a_photo_between_two_classes():
    features, labels = made_up(8, 8, 0)
    features[LABELLED + 5] = [4, 4, 0, 0, 0, 0, 0, 0]
    assert Review.of(labeller_of(features, labels)).to_label[0] == 5
    labels[10] = 0
    review = Review.of(labeller_of(features, labels))
    assert review.doubted.tolist() == [10] and review.second_opinions.predicted[10] == 1


def test_a_level_does_without_a_teacher_that_misleads_it():
    (clear, labels), assigned = made_up(4, 8, 1), []
    head = types.SimpleNamespace(assign=lambda task, level, weights: assigned.append(level))
    net = types.SimpleNamespace(tasks=[dvn.Task("t", 3, (8, 8, 1))])
    net.body = types.SimpleNamespace(head=head)
    data = dvn.load_data(((np.zeros((LABELLED, 1, 1), np.uint8), labels[:LABELLED]),) * 2)
    data.train.digests = np.arange(2 * LABELLED).reshape(-1, 2)
    context = types.SimpleNamespace(data={"t": data}, progress=silent, digests=None)
    context.settings = types.SimpleNamespace(seed=0)
    tables = [Table(clear), Table(made_up(1.5, 100, 2)[0])]
    levels = teaching._teach_levels(net, 1, tables, labeller_of(*made_up(2.5, 8, 0)), context)
    assert [level.kept for level in levels] == [False, True] and assigned == [2]


class Table(np.ndarray):
    def __new__(cls, values):
        return values.view(cls)

    def first(self, count):
        return self[:count]


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    weights = timm_reference.write_seeded(tmp_path_factory.mktemp("weights"))
    teacher = dinov2_reference.write_seeded(tmp_path_factory.mktemp("teacher"))
    return {"pretrained": weights, "teacher": teacher, **SIZE}


def test_a_stopped_teacher_continues_from_its_last_batch(options, monkeypatch):
    images = dvn.load_data((tinted(25, 9)[0], np.arange(25) % 2)).train
    counts = []

    def features(self, pixels):
        counts.append(len(pixels))
        if len(counts) == 2:
            raise KeyboardInterrupt
        return np.float32(pixels.reshape(len(pixels), -1)[:, :1].repeat(self.width, axis=1))

    monkeypatch.setattr(Teacher, "features", features)
    teacher = dataclasses.replace(read_teacher(str(options["teacher"])), fingerprint="made up")
    with pytest.raises(KeyboardInterrupt), teacher_features(teacher, images, "", silent):
        pass
    for _ in range(2):
        with teacher_features(teacher, images, "", silent) as table:
            np.testing.assert_array_equal(table[:][:, 0], images.take(range(20))[:, 0, 0, 0])
    assert counts == [8, 8, 8, 4]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Three targets on 40 training and 20 test photos. 60 more are unlabelled, and 10 unrelated."""
    root, (images, flags, number) = tmp_path_factory.mktemp("photos"), tinted(120, 0)
    images //= 2
    (root / "more").mkdir()
    lines = ["path,split,colour,red,green,blue"]
    for at, pixels in enumerate(images):
        Image.fromarray(pixels).save(root / f"{'more/' * (at >= 60)}{at}.png")
        red, green = flags[at].astype(int)
        row = f"{at}.png", "train" if at < 40 else "test", ["dull", "=red"][red], red, green
        lines += [",".join(map(str, (*row, number[at])))] * (at < 60)
    for at in range(10):
        Image.new("RGB", (8, 8), (255, 255, 255 - at)).save(root / f"more/glare{at}.png")
    for at in (0, 50):
        Image.fromarray(images[at]).save(root / f"more/copy{at}.png")
    (root / "labels.csv").write_text("\n".join(lines))
    source = f"{root / 'labels.csv'},unlabelled={root / 'more'}"
    return {
        "class": f"{source},label=colour",
        "labels": f"{source},label=red+green",
        "number": f"{source},label=blue,target=number",
    }


def favouring_the_teacher(features, rows, target, seed, teach=None):
    """Makes every head the taught one, though these tasks are too easy to need it."""
    head = fit_head(features, rows, target, seed, teach)
    return head if teach else dataclasses.replace(head, loss=np.inf)


@pytest.fixture(scope="module")
def taught(tmp_path_factory, sources, options):
    run = tmp_path_factory.mktemp("taught")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(teaching, "fit_head", favouring_the_teacher)
        dvn.train(sources, run, layout=shallow(3, (1, 2)), **options)
    return run


@pytest.mark.slow
def test_every_target_is_taught_and_no_test_photo_is_learnt(taught):
    record = runs.read_record(taught)
    assert [each.task for each in record.teaching] == ["class", "labels", "number"]
    for each in record.teaching:
        assert (each.photos, each.like_held_out, each.already_labelled) == (72, 1, 1)
        assert 10 <= each.unrelated < 20 and each.unrelated + each.model_labelled == 70
        assert [level.kept for level in each.levels] == [True, True]
    top = {row["task"]: row for row in record.rows()}
    assert (
        top["class"]["accuracy"] > 0.9 and top["labels"]["f1"] > 0.9 and top["number"]["r2"] > 0.7
    )
    assert {(row.examples, row.seen) for row in record.results} == {(20, 0)}


@pytest.mark.slow
@pytest.mark.parametrize("task", ["class", "labels", "number"])
def test_the_table_is_a_source_with_the_same_held_out_photos(taught, sources, task):
    path, given = taught / "model-labelled" / f"{task}.csv", dvn.load_data(sources[task])
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    by_model = [row for row in rows if row["labelled_by"] == "model"]
    assert len(by_model) > 50 and not any("glare" in row["path"] for row in rows)
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
    again = dvn.load_data(f"{path},target={task}")
    assert sorted(again.train.names) == sorted(given.train.names)
    assert again.left_out == {"model-labelled rows that nobody has checked": len(by_model)}
    assert again.held_out.names.tolist() == given.held_out.names.tolist()
    order = [again.classes.index(name) for name in given.classes] if task == "labels" else ...
    np.testing.assert_array_equal(again.held_out.labels[:, order], given.held_out.labels)


@pytest.mark.slow
def test_photos_that_were_learnt_from_are_never_scored(taught):
    record = runs.read_record(taught)
    assert all(entry.taught for entry in record.data.values())
    (images, flags, _), (new, new_flags, _) = tinted(120, 0), tinted(10, 1)
    red = np.concatenate([flags[60:, 0], new_flags[:, 0]])
    labelled_later = np.concatenate([images[60:], new]) // 2, np.where(red, "=red", "dull")
    rows = dvn.evaluate(taught, {"class": labelled_later})
    assert {(row["seen"], row["examples"]) for row in rows} == {(60, 10)}


@pytest.mark.slow
def test_the_report_shows_what_to_label_unless_photos_are_private(taught, tmp_path):
    page = (taught / runs.REPORT).read_text()
    assert page.count("Label these next") == 3 and "model-labelled/class.csv" in page
    private = dvn.write_report(taught, out=tmp_path / "page.html", photos=False).read_text()
    assert "Unlabelled photos of" in private
    assert "image/jpeg" not in private and str(taught.parent) not in private


@pytest.mark.slow
def test_a_finished_run_knows_its_teacher_and_its_photos(taught, sources, options, tmp_path):
    options = options | {"layout": shallow(3, (1, 2))}
    assert dvn.train(sources, taught, **options) == runs.read_record(taught).rows()
    with pytest.raises(dvn.DvnError, match=r"teacher was .*, and is now none"):
        dvn.train(sources, taught, **options | {"teacher": "none"})
    Image.new("RGB", (8, 8)).save(tmp_path / "other.png")
    other = dvn.load_data(sources["class"], unlabelled=tmp_path)
    with pytest.raises(dvn.DvnError, match="unlabelled was"):
        dvn.train(sources | {"class": other.source}, taught, **options)


@pytest.mark.slow
def test_runs_that_cannot_be_taught_say_so(taught, sources, tmp_path):
    with pytest.raises(dvn.DvnError, match="unlabelled= needs a frozen, pretrained trunk"):
        dvn.train({"a": sources["class"]}, tmp_path / "scratch")
    folder = dvn.load_data(sources["class"]).unlabelled
    more = dvn.load_data((tinted(10, 5)[0], ["x", "y"] * 5), unlabelled=folder)
    with pytest.raises(dvn.DvnError, match="add_classes cannot go with unlabelled="):
        dvn.extend(taught, {"class": more}, tmp_path / "more", add_classes=True)


@pytest.mark.slow
def test_extend_teaches_a_new_task_without_the_old_ones_test_photos(
    taught, sources, options, tmp_path
):
    images, flags, _ = tinted(40, 3)
    folder = dvn.load_data(sources["class"]).unlabelled
    new = dvn.load_data((images // 2, flags[:, 1]), unlabelled=folder)
    dvn.extend(taught, {"new": new}, tmp_path, teacher=options["teacher"])
    record = runs.read_record(tmp_path)
    assert [(each.task, each.like_held_out) for each in record.teaching] == [("new", 1)]
    assert record.retention and all(row.before == row.after for row in record.retention)
    assert record.data["class"].taught


@pytest.mark.slow
def test_tuning_distils_the_unlabelled_photos_and_validates_on_all_the_labelled(
    taught, sources, options, tmp_path, monkeypatch
):
    monkeypatch.setattr(teaching, "fit_head", favouring_the_teacher)
    rows = dvn.train(sources, tmp_path, layout=shallow(3, (1, 2)), **options | TUNED)
    top = {row["task"]: row for row in rows}
    assert (
        top["class"]["accuracy"] > 0.9 and top["labels"]["f1"] > 0.9 and top["number"]["r2"] > 0.7
    )
    assert {each.examples for each in runs.read_record(tmp_path).tuning} == {40}
    tuned_on, labelled = (
        Digests.read(tmp_path / runs.MODEL).tuned,
        dvn.load_data(sources["class"], **SIZE),
    )
    assert all(len(each) > 40 for each in tuned_on.values()) and len(tuned_on) == 3
    assert not among((labelled.train + labelled.held_out).digests, *tuned_on.values()).any()
    was, now = (dvn.load(run) for run in (taught, tmp_path))
    assert was.architecture == now.architecture
    assert not np.allclose(was.features(IMAGES, 1), now.features(IMAGES, 1), atol=1e-4)


@pytest.mark.slow
def test_adding_classes_says_that_the_teaching_is_lost(taught, tmp_path, caplog):
    more = tinted(10, 5)[0], ["x", "y"] * 5
    dvn.extend(taught, {"class": more}, tmp_path, add_classes=True)
    assert "will forget what it learnt from unlabelled photos" in caplog.text
    assert not runs.read_record(tmp_path).data["class"].taught


def test_the_table_keeps_a_video_s_frames(tmp_path):
    features, labels = made_up(8, 8, 0, LABELLED + 2)
    data = dvn.load_data((tinted(10, 0)[0], labels[:10]))
    frames, frame = data.train.select(np.arange(2)), tmp_path / "walk_frame_000000.jpg"
    frames.names[:] = str(frame)
    frame.write_bytes(b"a frame")
    review, path = Review.of(labeller_of(features, labels)), tmp_path / "out/table.csv"
    write_table(path, data, frames, {str(frame): "walk.mp4"}, review, THREE)
    first = next(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert (path.parent / first["path"]).read_bytes() == b"a frame" and "frames/" in first["path"]
