import numpy as np
import pytest
from scipy import optimize, special

from dvn_tf.evaluation import cross_validation
from dvn_tf.evaluation.temperature import Scaling
from dvn_tf.pretrained import linear_probe
from dvn_tf.spec.targets import OneClass

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def blobs(counts, width=60, apart=0.35, seed=0):
    """Gaussian classes, in features of very unequal scales."""
    fixed, labels = np.random.default_rng(9), np.repeat(np.arange(len(counts)), counts)
    centres, scales = fixed.normal(0, apart, (len(counts), width)), fixed.uniform(1, 30, width)
    noise = np.random.default_rng(seed).normal(size=(len(labels), width))
    return np.float32((centres[labels] + noise + 5) * scales), labels


def fit_head(x, labels, classes, groups=None):
    rows = cross_validation.Rows(
        labels, labels, np.arange(len(x)) if groups is None else groups, labels < 0
    )
    return cross_validation.fit_head(x, rows, OneClass(tuple(map(str, range(classes)))))


def probabilities(head, x):
    return special.softmax(x @ head.kernel + head.bias, axis=1)


def test_each_fit_is_the_balanced_regression_of_its_own_rows():
    rng = np.random.default_rng(0)
    labels, trains = np.repeat([0, 1, 2], [30, 10, 20]), rng.random((60, 2)) < 0.7
    x = np.float32(np.c_[rng.normal(labels[:, None] * 0.3, 1, (60, 4)), np.ones(60)])
    for rows in trains.T:
        ours = linear_probe.regression(
            x, labels, OneClass(tuple("abc")), rows, 0.1, np.zeros((5, 3))
        )

        def loss(w, rows=rows):
            logs = special.log_softmax(x @ w.reshape(5, 3), axis=1)
            by_class = [logs[rows & (labels == c), c].mean() for c in range(3)]
            return -np.mean(by_class) + 0.05 * np.sum(w[:12] ** 2)

        best = optimize.minimize(loss, np.zeros(15)).x.reshape(5, 3)
        got, wanted = (special.softmax(x @ w, axis=1) for w in (ours, best))
        np.testing.assert_allclose(got, wanted, atol=0.02)


@pytest.mark.parametrize("width", [60, 400])
def test_its_confidence_is_its_accuracy_on_new_rows(width):
    apart = 2 / np.sqrt(width)
    head = fit_head(*blobs([80] * 4, width, apart), 4)
    x, labels = blobs([1000] * 4, width, apart, seed=1)
    found = probabilities(head, x)
    accuracy = np.mean(found.argmax(1) == labels)
    assert 0.5 < accuracy < 0.9
    assert found.max(1).mean() == pytest.approx(accuracy, abs=0.05)


def correlated(counts, seed, apart=0.25):
    """As a trunk's features: far more than the rows, with a few strong factors in common."""
    x, labels = blobs(counts, 1500, apart, seed)
    factors = np.random.default_rng(seed).normal(size=(len(x), 30))
    return x + np.float32(factors @ np.random.default_rng(9).normal(0, 3, (30, 1500))), labels


@pytest.mark.parametrize(("each", "apart", "gap"), [(10, 0.25, 0.04), (10, 0, 0.1)])
def test_so_it_is_with_more_features_than_rows_and_near_chance(each, apart, gap):
    (x, labels), gaps = correlated([200] * 5, 99, apart), []
    for seed in range(6):
        found = probabilities(fit_head(*correlated([each] * 5, seed, apart), 5), x)
        gaps.append(found.max(1).mean() - np.mean(found.argmax(1) == labels))
    assert abs(np.mean(gaps)) < gap


def test_a_rare_class_is_found_about_as_often_as_the_others():
    head = fit_head(*correlated([130, 130, 15], seed=0), 3)
    x, labels = correlated([300] * 3, seed=1)
    right = probabilities(head, x).argmax(1) == labels
    recalls = [right[labels == c].mean() for c in range(3)]
    assert recalls[2] > 0.6 and min(recalls) > max(recalls) - 0.25


def test_the_penalty_follows_the_data():
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(600, 1)) + 0.1 * rng.normal(size=(600, 20)))
    subtle, noise = (x[:, 0] > x[:, 1]).astype(int), rng.integers(0, 2, 600)
    assert fit_head(x, subtle, 2).penalty < 0.01 < fit_head(x, noise, 2).penalty


def test_a_class_of_five_beside_hundreds_is_still_found():
    head = fit_head(*blobs([400, 300, 5], apart=0.6), 3)
    x, labels = blobs([300] * 3, apart=0.6, seed=1)
    right = probabilities(head, x).argmax(1) == labels
    assert min(right[labels == c].mean() for c in range(3)) > 0.6


@pytest.mark.parametrize("counts", [[1, 1], [20, 1], [2, 2], [20, 0, 20], [3, 3, 1]])
def test_the_fewest_rows_give_a_sound_head(counts):
    x, labels = blobs(counts, apart=2)
    x[:, :5] = 7
    head = fit_head(x, labels, len(counts))
    np.testing.assert_array_equal(probabilities(head, x).argmax(1), labels)


def test_features_that_never_vary_give_even_odds():
    x = np.full((20, 5), 3, np.float32)
    np.testing.assert_allclose(probabilities(fit_head(x, np.arange(20) % 2, 2), x), 0.5, atol=0.01)


def test_copies_cannot_vouch_for_each_other():
    rng = np.random.default_rng(0)
    x, labels = np.float32(rng.normal(size=(100, 200))), np.arange(100) % 2
    x, labels, groups = (np.repeat(each, 2, 0) for each in (x, labels, np.arange(100)))
    assert fit_head(x, labels, 2, groups).validated < 0.65 < fit_head(x, labels, 2).validated


def test_many_rows_are_fitted_in_bounded_pieces(monkeypatch):
    x, labels = blobs([700] * 3)
    whole = probabilities(fit_head(x, labels, 3), x).argmax(1)
    for name, value in [("MAX_PCA_ROWS", 300), ("MAX_VALUES", 50 * len(x))]:
        monkeypatch.setattr(linear_probe, name, value)
    monkeypatch.setattr(linear_probe, "CHUNK_VALUES", 4000)
    monkeypatch.setattr(cross_validation, "MAX_VALIDATION_ROWS", 500)
    whitening = linear_probe.Whitening.fit(x, np.arange(len(x)), np.random.default_rng(0))
    assert whitening.apply(x).shape == (len(x), 51)
    assert np.mean(probabilities(fit_head(x, labels, 3), x).argmax(1) == whole) > 0.95


def test_no_fold_takes_all_of_a_class_that_lies_in_mixed_groups():
    groups = np.repeat(np.arange(28), 2)
    labels = groups % 2
    labels[[1, 3]] = 2
    for seed in range(100):
        fold = cross_validation.folds(labels, groups, 7, np.random.default_rng(seed))
        assert (fold[::2] == fold[1::2]).all()
        assert all((fold[labels == 2] != number).any() for number in range(7))


def test_under_a_weak_penalty_the_final_head_is_the_one_that_the_folds_validated(monkeypatch):
    x, labels = blobs([60] * 3, 300, 0.3)
    target, rng = OneClass(("a", "b", "c")), np.random.default_rng(0)
    fold = cross_validation.Fold(x, np.ones(180, bool), np.arange(180), rng)
    expected = [fold.fit(labels, target, each) for each in cross_validation.PENALTIES][-1]
    found = cross_validation.PENALTIES[-1], Scaling(1.0, np.zeros(3), 0.0), np.arange(0), None
    monkeypatch.setattr(cross_validation, "_validate", lambda *_: found)
    head = fit_head(x, labels, 3)
    assert (x @ head.kernel + head.bias).std() == pytest.approx(expected.std(), rel=0.03)
