"""Input that is empty, extreme or too large is handled or refused, never misread."""

import numpy as np
import pytest

from mbrjax.acoustic.statistics import Statistics
from mbrjax.arrays import offsets_of
from mbrjax.errors import InputError
from mbrjax.estimate.ml import accumulate_alignments, ml_update
from mbrjax.estimate.projection import gather_classes
from mbrjax.estimate.units import Units
from mbrjax.features.front_end import FrontEnd
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.language.mixture import TextScore
from mbrjax.risk.batch import plan_batch
from mbrjax.settings.features import FeatureSettings
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import random_example, small_model

GMM = small_model().gmm


def test_offsets_never_wrap():
    assert offsets_of(np.array([2**30, 2**30 - 1], np.int32))[-1] == 2**31 - 1
    with pytest.raises(InputError, match="2,147,483,648 items"):
        offsets_of(np.array([2**30, 2**30], np.int32))


def test_a_lexicon_of_too_many_phones_is_refused():
    lexicon = Lexicon(tuple(Pronunciation(f"w{n}", (f"p{n}",)) for n in range(600)), silence="sil")
    with pytest.raises(InputError, match="601 phones"):
        Units.of(lexicon, 5)


def test_training_on_nothing_is_refused():
    with pytest.raises(InputError, match="no aligned speech"):
        accumulate_alignments(GMM, [])
    with pytest.raises(InputError, match="no aligned speech"):
        gather_classes([], 2, 3)


def test_an_ml_update_from_nan_is_refused():
    stats = Statistics(np.full(GMM.num_gaussians, np.nan), GMM.mean, GMM.variance)
    with pytest.raises(InputError, match="not finite"):
        ml_update(GMM, stats)


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
@pytest.mark.parametrize("snip_edges", [True, False])
def test_digital_silence_of_no_frames_or_one_gives_finite_features(kind, snip_edges):
    front_end = FrontEnd(FeatureSettings(sample_rate=8000, kind=kind, snip_edges=snip_edges, dither=0))
    for count in (0, 1, 40, 200):
        features = front_end.finish(front_end.statics(np.zeros(count, np.float32)))
        assert features.shape == (front_end.num_frames(count), front_end.dim) and np.isfinite(features).all()


def test_a_thicket_of_pauses_is_refused_before_it_fills_the_memory():
    example = random_example(small_model(), 0, nodes=60, extra_arcs=600)
    with pytest.raises(InputError, match="'u0': joining pauses to words makes its lattice over 100 times"):
        plan_batch(small_model(), [example], MbrSettings(level="word"))


@pytest.mark.filterwarnings("error")
def test_a_diverged_language_model_has_infinite_perplexity():
    assert TextScore(-1e4, 2, 0).perplexity == np.inf
