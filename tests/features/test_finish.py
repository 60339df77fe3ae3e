import jax
import kaldi_native_io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import correlate1d

from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import Moments, add_deltas, typical_speaker
from mbrjax.settings.features import FeatureSettings


def random_statics(count, dim=4, seed=0):
    return np.random.default_rng(seed).normal(5, 3, (count, dim)).astype(np.float32)


def slope_filter(window):
    lags = np.arange(-window, window + 1)
    return lags / (lags @ lags)


@given(st.integers(1, 15), st.lists(st.integers(1, 3), max_size=3), st.booleans())
def test_deltas_are_regression_filters_with_each_tools_edges(count, windows, as_htk):
    statics = random_statics(count)
    want, taps = [statics], [1]
    for window in windows:
        taps = slope_filter(window) if as_htk else np.convolve(taps, slope_filter(window))
        want.append(correlate1d(want[-1] if as_htk else statics, taps, axis=0, mode="nearest"))
    got = add_deltas(statics, tuple(windows), repeat_each_order=as_htk)
    np.testing.assert_allclose(got, np.hstack(want), atol=1e-5)


def test_kaldis_statics_and_statistics_give_kaldis_features(shared):
    golden = shared / "kaldi" / "golden"
    speaker_of = dict(line.split() for line in (golden / "utt2spk").read_text().splitlines())
    statics = kaldi_native_io.RandomAccessFloatMatrixReader(f"ark:{golden}/mfcc_stored.ark")
    statistics = kaldi_native_io.RandomAccessDoubleMatrixReader(f"ark:{golden}/cmvn.ark")
    features = kaldi_native_io.RandomAccessFloatMatrixReader(f"ark:{golden}/feats.ark")
    for name in list(speaker_of)[:3]:
        moments = Moments.from_kaldi(statistics[speaker_of[name]])
        got = FrontEnd(FeatureSettings(normalise="mean")).finish(statics[name], moments)
        np.testing.assert_allclose(got, features[name], atol=1e-4)


def test_splicing_and_both_transforms_apply_in_order_on_host_and_device():
    rng, statics = np.random.default_rng(1), random_statics(6)
    lda, fmllr, others = rng.normal(size=(3, 16)), rng.normal(size=(3, 4)), random_statics(9, seed=2)
    front_end = FrontEnd(FeatureSettings(deltas=0, splice_left=2, splice_right=1), lda)
    moments, everything = Moments.of(statics) + Moments.of(others), np.vstack([statics, others])
    padded = np.pad((statics - everything.mean(0)) / everything.std(0), ((2, 1), (0, 0)), "edge")
    want = [fmllr @ [*lda @ padded[time : time + 4].ravel(), 1] for time in range(6)]

    def finish(frames):
        return front_end.finish(frames, moments, fmllr)

    assert finish(statics).dtype == np.float32
    np.testing.assert_allclose(finish(statics), want, atol=1e-4)
    np.testing.assert_allclose(jax.jit(finish)(statics), want, atol=1e-4)


def test_htk_leaves_the_energys_mean_and_can_drop_the_energy():
    statics = random_statics(20)
    htk = {"convention": "htk", "htk_order": True, "energy": True, "normalise": "mean", "deltas": 1}
    full = FrontEnd(FeatureSettings(**htk, normalise_over="utterance")).finish(
        statics, Moments.of(statics + 9)
    )
    np.testing.assert_allclose(full[:, :4], statics - statics.mean(0) * [1, 1, 1, 0], atol=1e-5)
    dropped = FrontEnd(FeatureSettings(**htk, drop_last_static=True)).finish(statics)
    np.testing.assert_array_equal(dropped, np.delete(full, 3, axis=1))


def test_a_prior_has_the_variance_within_speakers_and_steadies_a_short_file():
    speech = random_statics(5000)
    prior = typical_speaker([Moments.of(speech - 10), Moments.of(speech + 10)])
    np.testing.assert_allclose([prior.mean, prior.variance], [speech.mean(0), speech.var(0)], rtol=1e-4)
    want = FrontEnd(FeatureSettings(deltas=0)).finish(speech[:3], Moments.of(speech))
    np.testing.assert_allclose(
        FrontEnd(FeatureSettings(deltas=0), prior=prior).finish(speech[:3]), want, atol=0.1
    )


def test_no_frames_give_no_features_of_the_right_width():
    front_end = FrontEnd(FeatureSettings(deltas=3, splice_left=1))
    assert front_end.dim == 104
    assert front_end.finish(random_statics(0, 13)).shape == (0, 104)


def test_mismatched_dimensions_are_named():
    with pytest.raises(InputError, match="dimension 5, but the features have 4"):
        FrontEnd(FeatureSettings()).finish(random_statics(3), Moments.of(random_statics(3, 5)))
    with pytest.raises(InputError, match="7 columns does not fit features of dimension 12"):
        FrontEnd(FeatureSettings(), np.eye(7)).finish(random_statics(3))
