from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.recipes.corpus.corpus import Corpus
from mbrjax.recipes.corpus.untranscribed import add_untranscribed, cut_at_pauses
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.run.unsupervised import split_pool
from mbrjax.settings.unsupervised import ROUNDS

RATE = 8000
NO_CORPUS = Corpus((), (), None, None, RATE)


def write_talk(path, seconds, pauses=()):
    samples = 0.2 * np.random.default_rng(0).normal(size=round(seconds * RATE))
    for start in pauses:
        samples[round(start * RATE) : round((start + 0.4) * RATE)] *= 0.01
    soundfile.write(path, 0.1 + samples, RATE)
    return path


@pytest.mark.parametrize(("start", "end"), [(0.0, None), (2.0, 37.0)])
def test_pieces_tile_a_recording_and_end_in_its_pauses(tmp_path, start, end):
    pauses = [1, 7.3, 14, 20.5, 26, 32]
    source = AudioSource(write_talk(tmp_path / "a.wav", 40, pauses), start, end)
    pieces = list(cut_at_pauses(source, 10))
    assert (pieces[0].start, pieces[-1].end) == (start, end)
    assert all(10 / 3 <= (piece.end or 40) - piece.start <= 10 for piece in pieces)
    for piece, following in pairwise(pieces):
        assert piece.end == following.start
        assert any(pause + 0.1 < piece.end < pause + 0.3 for pause in pauses)


@pytest.mark.parametrize(("seconds", "longest", "count"), [(5, 5, 1), (2.01, 2, 2)])
def test_a_recording_at_the_limit(tmp_path, seconds, longest, count):
    assert len(list(cut_at_pauses(AudioSource(write_talk(tmp_path / "a.wav", seconds)), longest))) == count


def test_bad_recordings_are_named_and_counted_and_transcripts_ignored(tmp_path, caplog):
    (tmp_path / "broken.wav").write_bytes(b"not audio")
    soundfile.write(tmp_path / "quiet.wav", np.zeros(RATE), RATE)
    write_talk(tmp_path / "click.wav", 0.01)
    with pytest.raises(InputError, match="none of its 3 recordings"):
        add_untranscribed(NO_CORPUS, tmp_path, 10)
    write_talk(tmp_path / "good.wav", 12, [6])
    (tmp_path / "good.txt").write_text("some words")
    corpus = add_untranscribed(NO_CORPUS, tmp_path, 10)
    assert [(each.speaker, each.words) for each in corpus.untranscribed] == [("untranscribed/good", None)] * 2
    assert sorted(corpus.skipped.values()) == [("broken",), ("click",), ("quiet",)]
    assert "transcripts that are ignored" in caplog.text


def test_the_schedules_decode_the_published_hours():
    hours = {name: 18 * sum(map(len, rounds)) for name, rounds in ROUNDS.items()}
    assert hours == {
        "all": 216,
        "incremental": 198,
        "differential-1": 216,
        "differential-2": 216,
        "short": 144,
    }


@pytest.mark.parametrize(("speakers", "sizes"), [(8, [6] * 4), (1, [6] * 4), (6, [8, 4, 4, 8])])
def test_quarters_keep_short_speakers_whole(speakers, sizes):
    pool = tuple(Utterance(f"{n:02}", str(n % speakers), AudioSource(Path())) for n in range(24))
    quarters = split_pool(Speech("", pool, {each.id: np.zeros((10, 1)) for each in pool}, None, {})).values()
    assert sorted(name for quarter in quarters for name in quarter.ids) == [each.id for each in pool]
    assert sorted(len(quarter.ids) for quarter in quarters) == sorted(sizes)
    assert sum(len({each.speaker for each in quarter.utterances}) for quarter in quarters) == max(speakers, 4)
