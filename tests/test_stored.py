"""What the first release wrote must keep opening. Never change tests/fixtures/v1: add a v2 beside it."""

import dataclasses
import json
import typing

import numpy as np
import pytest

from mbrjax import Checkpoints, InputError, MbrSettings, accumulate, load_model, plan_batch
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.cli.main import main
from mbrjax.estimate.classifier import Learning
from mbrjax.features.bottleneck import BottleneckFrontEnd
from mbrjax.formats.native import Archive, archive_kind, read_value, write_archive, write_value
from mbrjax.formats.native_claims import CLAIMS_OF_PARTS, CLAIMS_OF_WHOLES
from mbrjax.language.neural import NeuralModel
from mbrjax.recipes.given.components import Components
from mbrjax.recipes.models.lattices import TrainingLattices
from mbrjax.recipes.models.recogniser import Manifest, Recogniser, load_recogniser
from mbrjax.recipes.run.retraining import Retraining
from mbrjax.recipes.run.speakers import Adaptation
from mbrjax.recipes.training import code_breaker
from mbrjax.recipes.training.mbr import MbrState
from mbrjax.recipes.training.mean_adaptation import MeansState
from mbrjax.recipes.training.ml import MlState
from tests.support import stored_samples as use
from tests.support.stored_samples import USES, V1

STORED = (
    *(Manifest, Recogniser, BottleneckFrontEnd, TrainingLattices, SpeakerTransform, Adaptation),
    *(NeuralModel, code_breaker._Stored, Components),
    *(MlState, MbrState, MeansState, Learning, Retraining),
)
GMM = load_recogniser(V1 / "model").model.gmm


@pytest.fixture
def folder(tmp_path):
    return use.unpack(tmp_path)


def stored_fields(hints):
    """Yield each field of these types at any depth, as `Class.field`, and whether it has no default."""
    for hint in hints:
        if dataclasses.is_dataclass(hint):
            for field in dataclasses.fields(hint):
                yield f"{hint.__name__}.{field.name}", field.default is field.default_factory
        else:
            for name in getattr(hint, "_fields", ()):
                yield f"{hint.__name__}.{name}", name not in hint._field_defaults
        has_fields = dataclasses.is_dataclass(hint) or hasattr(hint, "_fields")
        yield from stored_fields(
            typing.get_type_hints(hint).values() if has_fields else typing.get_args(hint)
        )


def test_no_stored_field_has_gone_and_every_new_one_has_a_default():
    then, now = set((V1 / "fields.txt").read_text().split()), dict(stored_fields(STORED))
    assert then <= now.keys()
    assert [name for name, is_needed in now.items() if is_needed and name not in then] == []


def test_the_checks_know_the_types_by_their_present_names():
    names = {field.partition(".")[0] for field, _ in stored_fields(STORED)} | {"Compiled", "Receipt"}
    assert CLAIMS_OF_WHOLES.keys() | CLAIMS_OF_PARTS.keys() <= names
    assert {kind.__name__ for kind in STORED} - CLAIMS_OF_WHOLES.keys() == {"MeansState"}  # which is stacked


def test_the_model_hears_and_recognises(folder):
    own = load_recogniser(V1 / "model")
    assert (own.lexicon.words, own.lm.counts, own.search.lm_weight) == (("A", "ON", "NOT", "TA"), [6, 10], 5)
    assert (GMM.mean.sum(), GMM.variance.sum()) == pytest.approx((-13.777, 365.707), abs=1e-2)
    heard = load_model(V1 / "model").read_audio(folder / "001.wav")
    assert heard[50] == pytest.approx([-0.761, -0.783, 1.772, 0.213, 0.518, -0.448], abs=1e-2)
    assert use.recognise(folder) == ["ON", "ON", "TA", "A", "NOT"]


def test_the_lattices_have_their_best_paths():
    path, _ = use.best_paths(V1)
    assert (path.words, path.num_frames, path.marks.state.sum()) == ([1, 1, 3, 2], 101, 446)
    assert path.lm.sum() == pytest.approx(-0.6145, abs=1e-3)


def test_the_bottleneck_and_the_first_pass_normalise_a_known_speaker_and_a_new_one(folder):
    known, new = (use.normalise(folder, speaker) for speaker in ("kim", "new"))
    assert known.mean(0) == pytest.approx([-18.830, 0.414, -4.535, -3.060, -1.775, 0.618], abs=1e-2)
    assert new.shape == known.shape and np.isfinite(new).all() and not np.allclose(new, known, atol=0.1)


def test_the_transform_adapts_its_speaker(folder):
    speaker, gmm, features = use.adapt(folder)
    assert speaker == "kim"
    np.testing.assert_allclose(gmm.mean, 2 * GMM.mean + 0.5, atol=1e-6)
    assert features.mean(0) == pytest.approx([0.922, 5.947, 9.523, 12.877, 15.745, 17.621], abs=1e-2)


def test_a_speaker_is_known_by_a_recording_s_bytes_and_never_by_its_name_or_size(folder):
    (folder / "001.wav").rename(folder / "moved.wav")
    for name in ("001.wav", "kim.wav"):
        use.write_noise(folder / name, factor=13)
        assert use.adapt(folder, name)[0] is None
    assert use.adapt(folder, "moved.wav")[0] == "kim"


def test_the_components_are_mixed_to_suit_the_speech(folder):
    gmm = use.mix(folder)
    assert gmm.sizes == GMM.sizes
    assert gmm.mean.mean() == pytest.approx(GMM.mean.mean(), abs=0.1)  # the other one's means are 1 more


def test_the_code_breaker_classifies(folder):
    assert use.classify(folder) == {(1, 3): pytest.approx([0.772, 0.701], abs=1e-3)}


def test_the_neural_language_model_scores():
    assert use.perplexity(V1) == pytest.approx(7.176, abs=1e-2)


def test_a_run_s_examples_can_be_trained_on():
    (example,), model = use.examples(V1), load_model(V1 / "model").acoustic
    assert (example.name, example.lattice.num_arcs, example.numerator.words) == ("u0", 28, [1, 1, 3, 2])
    settings = MbrSettings(criterion="mmi")
    stats = accumulate(model.gmm, plan_batch(model, [example], settings), settings)
    assert not stats.failures and np.isfinite(stats.risk_per_frame)


def test_a_run_s_checkpoints_open():
    state = use.resume(V1)
    assert (state.risk, state.gmm.sizes) == ((0.5, 0.25), GMM.sizes)
    np.testing.assert_array_equal(state.gmm.mean, GMM.mean + 1)
    state = Checkpoints(next(V1.glob("run/stages/ML-training-*/checkpoints")), MlState).latest()
    assert (state.step, state.unaligned) == (3, ("u1",))
    np.testing.assert_array_equal(state.model.gmm.variance, GMM.variance)


@dataclasses.dataclass
class Earlier:
    size: int


@dataclasses.dataclass
class Later(Earlier):
    added: float = 0.5


def test_a_field_added_later_takes_its_default_and_an_earlier_release_names_it(tmp_path):
    write_value(tmp_path / "old", "lm", Earlier(1))
    assert read_value(tmp_path / "old", "lm", Later) == Later(1, 0.5)
    write_value(tmp_path / "new", "lm", Later(1))
    with pytest.raises(InputError, match="'added', which Earlier lacks"):
        read_value(tmp_path / "new", "lm", Earlier)


@pytest.mark.parametrize("pattern", USES)
def test_a_newer_version_is_refused_by_name(folder, pattern, capsys):
    (path,) = folder.glob(pattern)
    is_json = path.suffix == ".json"
    path.write_text(
        '{"version": 2, "x": 0}' if is_json else f"mbrjax {archive_kind(path)} 2\nin another layout"
    )
    with pytest.raises(InputError, match=f"{path.name}: .* has format version 2"):
        USES[pattern](folder)
    if not is_json:
        assert main(["info", str(path)]) == 1
        assert "Upgrade mbrjax" in capsys.readouterr().err


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("old", "new"), [(b"[49]", b"[1e999]"), (b"float32", b",loat32")])
def test_a_checkpoint_that_claims_an_impossible_array_is_refused(tmp_path, old, new):
    sample = use.own_targets(tmp_path)["checkpoint"]
    sample.path.write_bytes(sample.content.replace(old, new))
    with pytest.raises(InputError, match="cannot read the checkpoint"):
        sample.read()


def test_a_later_setting_in_a_manifest_is_not_ignored(folder):
    manifest = json.loads((path := folder / "model/recogniser.json").read_text())
    path.write_text(json.dumps(manifest | {"search": {"added": 1}}))
    with pytest.raises(InputError, match="'added', which SearchSettings lacks"):
        use.recognise(folder)


def changed(outline, place, change):
    """Change one part of a value that was read with no type, and so as dictionaries and tuples."""
    if not place:
        return change(outline)
    if isinstance(outline, tuple):
        return (changed(outline[0], place, change), *outline[1:])
    return outline | {place[0]: changed(outline[place[0]], place[1:], change)}


@pytest.mark.parametrize(
    ("name", "place", "change", "cause"),
    [
        ("model/acoustic", "tree.yes", lambda yes: np.arange(len(yes)), "has a cycle"),
        ("model/acoustic", "tree.state", lambda state: state + 100, "other phones or states"),
        ("model/acoustic", "gmm.mean", lambda mean: mean - np.inf, "Gmm.mean is NaN or infinite"),
        ("model/lexicon", "pronunciations.phones", lambda _: (1,), "phones has the wrong type"),
        ("model/front_end", "settings.filters", lambda _: 10**9, "filters is out of range"),
        ("model/front_end", "settings.dither", lambda _: 1e308, "dither is out of range"),
        ("model/acoustic", "gmm.mean", lambda mean: mean * 1e20, "far too large"),
        ("model/lexicon", "pronunciations.log_prob", lambda _: 1000, "score is out of range"),
        ("model/lexicon", "pronunciations.phones", lambda _: (), "no phones"),
        ("model/acoustic", "hmms.phones.position", lambda position: position + 9, "no position"),
        ("model/acoustic", "hmms.phones.position", np.ones_like, "model: .* no phone"),
        ("model/acoustic", "hmms.phones.base", np.zeros_like, "which its HMMs lack"),
        ("mixed/components", "reduction.iterations", lambda _: 10**9, "iterations is out of range"),
        ("tandem/front_end", "settings.warp_low_hz", lambda _: 1, "the model: a warp of"),
        ("model/lexicon", "pronunciations.word", lambda _: "\ud800", "not Unicode"),
        ("second_pass/code_breaker", "breaker.classifiers.hmms.gmm.mean", lambda m: m * 1e9, "too small"),
        ("model/lexicon", "silence", lambda _: "hush", "'hush', which its HMMs lack"),
        ("model/front_end", "settings.filters", lambda _: 5, "gives dimension 5"),
        ("model/front_end", "settings.high_hz", lambda _: 1, "model: .* no band of audio"),
        ("tandem/front_end", "settings.frame_shift_ms", lambda _: 12, "different frames"),
        ("tandem/front_end", "prior.count", lambda _: 1e-40, "below 1"),
        ("tandem/first_pass", "search.max_active", lambda _: 10**20, "max_active"),
        ("neural_lm", "words", lambda words: words[::-1], "lacks a sentence mark"),
        ("neural_lm", "parameters.weight_1", lambda weight: weight[1:], "layers do not fit"),
        ("neural_lm", "parameters.hidden.bias", lambda bias: bias * np.nan, "parameters is NaN"),
        ("tandem/front_end", "bottleneck.classifier.deviation", lambda one: 0 * one, "not positive"),
        ("tandem/front_end", "bottleneck.bands.filters", lambda _: 4, "takes other features"),
        ("tandem/first_pass", "adaptive.target.sizes", lambda _: (49,), "that of another model"),
        ("tandem/first_pass", "adaptive.independent.mean", lambda mean: mean + 1e13, "for its mean"),
        ("tandem/first_pass", "settings.projection", lambda _: "pca", "projection has the wrong type"),
        ("tandem/first_pass", "warps.kim", lambda _: 0, "warp is out of range"),
        ("adapted/adaptation", "moments.kim.first", lambda first: first[1:], "wrong type or shape"),
        ("adapted/adaptation", "first_gmm.sizes", lambda _: (49,), "made with another model"),
        ("mixed/components", "gmms.log_weight", lambda weight: weight + 100, "far above 1"),
        ("mixed/components", "names", lambda names: names[1:], "do not go together"),
        ("second_pass/code_breaker", "breaker.classifiers.pair", lambda _: (1, 4), "lexicon lacks"),
        ("second_pass/code_breaker", "breaker.classifiers.projection.dimensions", np.negative, "other HMMs"),
        ("run/stages/training-lattices-*/lattices", "reference", lambda _: None, "reference has the wrong"),
        ("run/stages/features-*/features", "", np.ravel, "not a matrix"),
    ],
)
def test_what_was_stored_wrong_is_refused(folder, name, place, change, cause):
    (path,) = folder.glob(f"{name}.mbrjax")
    stored = Archive(path, kind := archive_kind(path), object)
    parts = place.split(".") if place else []
    write_archive(path, kind, [(key, changed(value, parts, change)) for key, value in stored.items()])
    with pytest.raises(InputError, match=cause):
        USES[f"{name}.mbrjax"](folder)
