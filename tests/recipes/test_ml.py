import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.estimate.ml import make_gmm
from mbrjax.estimate.units import base_of_states
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.recipes.training.ml import MlState, MlTrainer, align_all
from mbrjax.recipes.training.ml_schedule import FRAMES_PER_HOUR, plan_iterations
from mbrjax.settings.ml import MlSettings

SPOKEN = ["ab", "bca", "ca", "dab", "cd"]
ENTRIES = (*(Pronunciation(word, tuple(word)) for word in [*SPOKEN, "za"]), Pronunciation("<unk>", ("SPN",)))
LEXICON = Lexicon(ENTRIES, silence="SIL", unknown="<unk>")
SETTINGS = MlSettings(
    states=40, gaussians=70, monophone_iterations=8, triphone_iterations=2, passes=2, min_state_count=30
)


@pytest.fixture(scope="module")
def corpus():
    """Features, transcripts and the true phone of each frame. A phone is coloured by the one before."""
    rng = np.random.default_rng(0)
    sound = {phone: 3 * rng.normal(size=6) for phone in ["SIL", *"abcd"]}
    features, transcripts, truth = {}, {}, {}
    for name in map("u{:02}".format, range(60)):
        transcripts[name] = rng.integers(len(SPOKEN), size=rng.integers(1, 5)).tolist()
        phones = ["SIL", *"".join(SPOKEN[word] for word in transcripts[name]), "SIL"]
        lengths = rng.integers(6, 12, len(phones))
        truth[name] = np.repeat(phones, lengths)
        means = np.array([sound[phone] for phone in truth[name]])
        means[2:] = 0.8 * means[2:] + 0.2 * means[:-2]
        features[name] = (means + rng.normal(size=means.shape)).astype(np.float32)
    return features, transcripts, truth


def train_ml(features, transcripts, lexicon, settings):
    trainer, state = MlTrainer(features, transcripts, lexicon, settings), MlState()
    for _ in trainer.schedule:
        state = trainer.step(state)
    return state.model


@pytest.fixture(scope="module")
def model(corpus):
    return train_ml(*corpus[:2], LEXICON, SETTINGS)


def frame_accuracy(model, features, transcripts, truth):
    phone_of_state = np.array(model.hmms.phones.base_names)[base_of_states(model.hmms)]
    alignments = align_all(model, LEXICON, features, transcripts)
    return np.concatenate(
        [phone_of_state[path.frame_states()] == truth[name] for name, path in alignments]
    ).mean()


def test_a_flat_start_finds_the_true_segmentation(corpus, model):
    assert frame_accuracy(model, *corpus) > 0.85
    assert model.gmm.num_states == 40
    assert 60 <= model.gmm.num_gaussians <= 70


def test_a_new_trainer_at_every_step_reaches_the_same_model(corpus, model):
    features, transcripts, _ = corpus
    state = MlState()
    while state.step < len(
        (trainer := MlTrainer(features, dict(reversed(transcripts.items())), LEXICON, SETTINGS)).schedule
    ):
        state = trainer.step(state)
    np.testing.assert_array_equal(state.model.gmm.mean, model.gmm.mean)
    np.testing.assert_array_equal(state.model.hmms.hmm_of, model.hmms.hmm_of)


def test_unseen_phones_align_and_an_unseen_noise_hardly_ever_fits_best(corpus, model):
    features = corpus[0]
    unseen = [LEXICON.word_ids["za"], LEXICON.word_ids["<unk>"]]
    assert dict(align_all(model, LEXICON, features, {"u00": unseen}))["u00"].words == unseen
    frames = np.concatenate(list(features.values()))[:, None]
    mean, variance = np.asarray(model.gmm.mean), np.asarray(model.gmm.variance)
    best = (np.log(variance) + (frames - mean) ** 2 / variance).sum(axis=2).argmin(axis=1)
    winners = base_of_states(model.hmms)[model.gmm.state_of[best]]
    assert np.mean(winners == model.hmms.phones.base_names.index("SPN")) < 0.002


def test_what_would_not_align_and_what_was_never_heard_are_named(corpus, caplog):
    features = corpus[0] | {"short": corpus[0]["u00"][:4], "empty": corpus[0]["u00"][:0]}
    transcripts = corpus[1] | {"short": [1, 1], "empty": [0]}
    model = train_ml(features, transcripts, LEXICON, MlSettings(trees=0, monophone_iterations=2))
    assert dict(align_all(model, LEXICON, features, transcripts))["short"] is None
    assert caplog.text.count("2 of 62 utterances would not align") == 2
    assert "empty short" in caplog.text
    assert "average speech: z" in caplog.text


def test_it_starts_from_alignments_on_other_features_and_calls_its_hook(corpus, model):
    features, transcripts, truth = corpus
    alignments = dict(align_all(model, LEXICON, features, transcripts))
    narrow, steps = {name: frames[:, :5].copy() for name, frames in features.items()}, []

    def double(step, model, frame_states):
        steps.append(step)
        for name, states in frame_states:
            assert len(states) == len(narrow[name])
            narrow[name] *= 2
        gmm = model.gmm
        return make_gmm(
            np.asarray(gmm.log_weight), 2 * np.asarray(gmm.mean), 4 * np.asarray(gmm.variance), gmm.state_of
        )

    trainer, state = MlTrainer(narrow, transcripts, LEXICON, SETTINGS, alignments, double), MlState()
    for _ in trainer.schedule:
        state = trainer.step(state)
    assert steps == [0, 1]
    assert frame_accuracy(state.model, narrow, transcripts, truth) > 0.85
    with pytest.raises(InputError, match=r"'u00' has \d+ frames, but \d+ aligned"):
        MlTrainer(narrow | {"u00": narrow["u00"][1:]}, transcripts, LEXICON, SETTINGS, alignments).step(
            MlState()
        )


@pytest.mark.parametrize(
    ("features", "transcripts", "message"),
    [
        ({}, {}, "no transcribed speech"),
        ({}, {"u": [0]}, "'u' has a transcript but no features"),
        ({"u": np.full((50, 6), np.nan)}, {"u": [0]}, "'u' are not all finite"),
        ({"u": np.ones((3, 6))}, {"u": [0]}, "none of 1 utterances"),
    ],
)
def test_bad_input_is_explained(features, transcripts, message):
    with pytest.raises(InputError, match=message):
        train_ml(features, transcripts, LEXICON, SETTINGS)


def test_a_large_corpus_is_used_whole_only_at_the_end_and_no_subset_misses_a_phone():
    frames = {f"u{index}": 200 + index % 1600 for index in range(18_000)} | {"rare": 5000}
    transcripts = dict.fromkeys(frames, (0, 1)) | {"rare": (LEXICON.word_ids["za"],)}
    plan = plan_iterations(frames, transcripts, LEXICON, MlSettings(), flat_start=True)
    assert plan[0].frames < FRAMES_PER_HOUR
    assert set(plan[-1].utterances) == set(frames)
    assert 30_000 < plan[-1].gaussians < 100_000
    assert all("rare" in iteration.utterances for iteration in plan)
