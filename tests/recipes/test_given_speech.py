"""Speech and transcripts given to a finished model: each fault is named, and spoils nothing else."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

from mbrjax.cli.main import main
from mbrjax.formats import audio
from mbrjax.formats.corpora.utterance import Findings, Utterance
from mbrjax.formats.system import SystemFiles
from mbrjax.recipes.corpus.corpus import load_utterances
from mbrjax.recipes.corpus.words import spell
from mbrjax.recipes.given.speech import SpeechReader
from mbrjax.recipes.models.systems import load_system
from tests.support.kaldi import ToyKaldi

MODEL = Path(__file__).parents[1] / "fixtures/v1/model"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(audio, "MAX_UTTERANCE_SECONDS", 2)
    noise = 0.1 * np.random.default_rng(0).normal(size=8000)
    (speaker := tmp_path / "corpus/anna").mkdir(parents=True)
    soundfile.write(speaker / "good.wav", noise, 8000)
    soundfile.write(speaker / "long.wav", np.tile(noise, 3), 8000)
    soundfile.write(speaker / "nan.wav", np.append(noise, np.nan), 8000, "FLOAT")
    soundfile.write(speaker / "cut.flac", noise, 8000)
    (speaker / "cut.flac").write_bytes((speaker / "cut.flac").read_bytes()[:9000])
    return speaker.parent


def test_audio_that_is_damaged_past_its_header_is_left_out(folder):
    speech = SpeechReader(load_system(MODEL))
    assert list(dict(speech.from_audio(load_utterances(folder)))) == ["good"]
    assert {reason: sorted(ids) for reason, ids in speech.skipped.items()} == {
        "audio too long": ["long"],
        "unreadable audio": ["cut", "nan"],
    }


def test_a_model_with_a_first_pass_leaves_it_out_before_any_pass(folder):
    speech = SpeechReader(load_system(MODEL))
    speech.system.recogniser = replace(speech.system.recogniser, first_pass="never reached")
    assert not list(speech.from_audio([each for each in load_utterances(folder) if each.id != "good"]))
    assert speech.skipped["unreadable audio"] == ["cut", "nan"]


def test_an_empty_matrix_is_not_of_another_dimension(tmp_path):
    (tmp_path / "feats.ark").write_bytes(b"u \0BFM \4\0\0\0\0\4\0\0\0\0")
    system = load_system(MODEL)
    ((_, features),) = SpeechReader(system).from_tables([str(tmp_path / "feats.ark")])
    assert features.shape == (0, system.model.gmm.dim)


def test_align_counts_a_transcript_that_has_no_audio(folder, tmp_path):
    for name in ("good", "lost"):
        (folder / f"anna/{name}.txt").write_text("")
    arguments = ["--model", MODEL, "--corpus", folder, "--out", tmp_path / "out"]
    main(["align", *map(str, arguments), "--data.max_skipped", "0.9"])
    assert '"no audio": ["anna-lost"]' in json.dumps(json.loads((tmp_path / "out/skipped.json").read_text()))


def test_spelling_a_transcript_reports_the_words_that_stay_unknown():
    findings, said = Findings(), Utterance("u", "s", audio.AudioSource(Path()), text="Zyzzyva!")
    spell([said], load_system(MODEL).lexicon, findings)
    assert findings.warnings == ["words that are not in the lexicon (1): 'Zyzzyva' ×1"]


def test_kaldis_transcripts_are_matched_to_its_word_list(tmp_path, caplog):
    toy = ToyKaldi(tmp_path / "exp")
    word, number = next((word, number) for word, number in toy.word_ids.items() if word.isalpha())
    (tmp_path / "text").write_text(f"u {word.swapcase()}, Zyzzyva")
    system = load_system(toy.folder / "final.mdl", SystemFiles(transcripts=tmp_path / "text"))
    assert system._transcripts()["u"][0] == number
    assert "case or punctuation" in caplog.text and "unknown word: 'Zyzzyva'" in caplog.text
