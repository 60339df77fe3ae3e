import numpy as np

from mbrjax.formats.audio import read_audio
from mbrjax.formats.text import read_table
from mbrjax.recipes.corpus.synthesis import SAMPLE_RATE, write_demo_corpus

TINY = {"train_speakers": 2, "test_speakers": 1, "utterances_per_speaker": 2}


def test_the_corpus_is_complete_and_its_speech_stands_above_the_noise(tmp_path):
    write_demo_corpus(tmp_path, **TINY, snr_db=15)
    lexicon, speakers = read_table(tmp_path / "lexicon.txt"), []
    for part, count in [("train", 4), ("test", 2)]:
        text, audio = read_table(tmp_path / part / "text"), read_table(tmp_path / part / "wav.scp")
        speakers.append(set(read_table(tmp_path / part / "utt2spk").values()))
        assert len(text) == count
        for name, words in text.items():
            samples = read_audio(tmp_path / audio[name], SAMPLE_RATE)
            assert set(words.split()) <= set(lexicon)
            assert samples[:400].std() < 0.7 * samples.std() and np.abs(samples).max() < 32767
    assert speakers[0].isdisjoint(speakers[1])


def test_the_seed_decides_every_byte(tmp_path):
    def files(name, seed):
        write_demo_corpus(tmp_path / name, seed, **TINY)
        return [path.read_bytes() for path in sorted((tmp_path / name).rglob("*")) if path.is_file()]

    assert files("first", 1) == files("again", 1) != files("other", 2)
