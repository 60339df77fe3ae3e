from dataclasses import replace

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.lattice.paths import arc_scores, best_path
from mbrjax.search.decoder import Decoder
from mbrjax.search.marking import Marker
from mbrjax.settings.search import SearchSettings
from tests.support import toy_search as toy


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_marking_recovers_the_decoders_own_marks(seed, pauses):
    rng = np.random.default_rng(seed)
    hmms, lexicon = toy.toy_hmms(rng), toy.toy_lexicon(pauses)
    scores = rng.normal(-5, 3, (40, toy.NUM_STATES))
    settings = SearchSettings(lm_weight=1.0, word_penalty=0.0, beam=np.inf, lattice_beam=4.0)
    decoded = Decoder(hmms, lexicon, toy.toy_bigram(rng), settings).decode(scores)
    marker, bare = Marker(hmms, lexicon), replace(decoded, marks=None, acoustic=0 * decoded.acoustic)

    marked = marker.mark(replace(bare, pronunciation=0 * bare.pronunciation), scores)

    for _ in range(10):
        path = toy.random_path(marked, rng)
        assert path.marks.hmm.tolist() == toy.hmms_in_context(hmms, path.marks.phone)
        assert len(path.frame_states()) == 40
    free = replace(decoded, pronunciation=0 * decoded.pronunciation)
    assert arc_scores(best_path(marked, 1.0), 1.0).sum() >= arc_scores(best_path(free, 1.0), 1.0).sum() - 1e-3
    want = best_path(decoded, 1.0)
    got = best_path(marker.mark(replace(want, marks=None), scores), 1.0)
    assert (got.acoustic >= want.acoustic - 1e-3).all()
    if pauses:  # with optional silence, marking may find a better alignment by ending a word with one
        np.testing.assert_array_equal(got.frame_states(), want.frame_states())
        np.testing.assert_allclose(got.acoustic, want.acoustic, atol=1e-3)
    with pytest.raises(InputError, match="40 frames, the features 30"):
        marker.mark(bare, scores[:30])
