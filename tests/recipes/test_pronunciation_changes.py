from dataclasses import replace

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.recipes.training.pronunciation_changes import DELETED, label_changes, train_changes
from mbrjax.settings.adapt import AdaptSettings
from tests.support.examples import small_model
from tests.support.mixtures import random_gmm

GMM = random_gmm(np.random.default_rng(0), [1] * 13)
MODEL = replace(small_model(), gmm=GMM.replace(mean=4 * GMM.mean))
PHONES = ("a_B", "a_E", "b")
PLANTED = {
    "same": np.eye(3, 4),
    "front": np.eye(3, 4) * 0.9 + [0, 0, 0, 2],
    "back": np.eye(3, 4) - [0, 0.1, 0, 2],
}


def planted_means(phone, way):
    mean = MODEL.gmm.mean[MODEL.hmms.states[MODEL.hmms.phones.names.index(phone), :3]]
    return mean @ PLANTED[way][:, :3].T + PLANTED[way][:, 3]


def speak(rng):
    labels = [(str(rng.choice(PHONES)), str(rng.choice(list(PLANTED)))) for _ in range(12)]
    means = np.concatenate([np.repeat(planted_means(*label), 4, axis=0) for label in labels])
    return (means + rng.normal(size=means.shape)).astype(np.float32), labels


def test_planted_changes_are_estimated_and_recognised():
    rng = np.random.default_rng(1)
    features, labels = (
        dict(zip(map(str, range(40)), side, strict=True))
        for side in zip(*(speak(rng) for _ in range(40)), strict=True)
    )
    labels["0"][0] = labels["0"][0][0], "rare"
    trained = train_changes(MODEL, features, labels, lambda _, way: (way,), AdaptSettings(min_frames=200))
    hmms = trained.model.hmms
    for phone, (dictionary, way) in enumerate(trained.changes):
        means = trained.model.gmm.mean[hmms.states[hmms.hmm_of[0, phone, 0], :3]]
        if way == "rare":  # takes the global transform
            want = np.mean([planted_means(dictionary, other) for other in PLANTED], axis=0)
            np.testing.assert_allclose(means, want, atol=0.6)
        else:
            np.testing.assert_allclose(means, planted_means(dictionary, way), atol=0.3)

    right = []
    for frames, truth in (speak(rng) for _ in range(10)):
        dictionary, spoken = zip(*truth, strict=True)
        right += np.equal(trained.recognise(frames, dictionary), spoken).tolist()
    assert np.mean(right) > 0.85  # a third, by chance
    assert trained.recognise(frames[:2], dictionary) is None
    with pytest.raises(InputError, match="'c' was seen"):
        trained.recognise(frames, ["c"])


def test_labels_must_name_the_models_phones():
    with pytest.raises(InputError, match="no phone 'zh'"):
        train_changes(MODEL, {}, {"u": [("zh", "sh")]}, lambda *_: ())


def test_labels_pair_the_nearest_phones():
    def distance(first, second):
        return 0 if first == second else 0.3 if (first in "aeiou") == (second in "aeiou") else 1.5

    assert label_changes("and", "en", distance) == [("a", "e"), ("n", "n"), ("d", DELETED)]
    assert label_changes("to", "ada", distance) == [("t", "d"), ("o", "a")]
