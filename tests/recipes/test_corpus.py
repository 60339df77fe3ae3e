import gzip
import json
import sys
import unicodedata
from contextlib import suppress

import numpy as np
import pytest
import soundfile

from mbrjax.cli.main import main
from mbrjax.errors import InputError
from mbrjax.formats.audio import read_audio
from mbrjax.recipes.corpus.corpus import inspect_corpus, load_corpus, load_utterances
from mbrjax.recipes.corpus.words import printed_words, reference_words, word_ids

LEXICON = "YES Y EH1 S\nNO N OW1\nCAFÉ K AE0 F EY1\n"
ARPA = "\\data\\\nngram 1=4\n\\1-grams:\n-1 </s>\n-1 yes\n-1 no\n-1 maybe\n\\end\\\n"
TRAIN = [(f"{who}{n}", who, text) for who in "abc" for n, text in enumerate(["YES NO", "CAFÉ", "NO", "YES"])]
SETS = {"train": TRAIN, "test": [("d0", "d", "NO YES"), ("d1", "d", "CAFÉ")]}


def put(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)


def record(path, seconds=0.5, rate=8000, level=0.1, channels=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, level * np.random.default_rng(0).normal(size=(int(seconds * rate), channels)), rate)


def add_kaldi(root, name, key, speaker, text):
    record(root / "my audio" / f"{key}.wav")
    put(root / name / "wav.scp", f"{key}\tmy audio/{key}.wav")
    put(root / name / "text", f"{key} {text}")
    put(root / name / "utt2spk", f"{key} {speaker}")


def add_sphinx(root, name, key, speaker, text):
    record(root / "wav" / speaker / f"{key}.flac")
    put(root / "etc" / f"my_{name}.fileids", f"{speaker}/{key}")
    put(root / "etc" / f"my_{name}.transcription", f"<s> {text} </s> ({key})")


def add_plain(root, name, key, speaker, text):
    record(root / name / speaker / f"{key}.WAV")
    put(root / name / speaker / f"{key}.{'lab' if speaker == 'a' else 'txt'}", text.capitalize() + ".")


def add_librispeech(root, name, key, speaker, text):
    record(root / f"{name}-clean" / speaker / f"{key}.flac")
    put(root / f"{name}-clean" / speaker / f"{speaker}.trans.txt", f"{key} {text}")


def lhotse_records(root, key, speaker, text):
    record(root / f"{key}.wav", seconds=1, channels=2)
    recording = {"id": f"r{key}", "sources": [{"type": "file", "channels": [0, 1], "source": f"{key}.wav"}]}
    spoken = {"id": key, "recording_id": f"r{key}", "start": 0.25, "duration": 0.5, "channel": 1}
    return recording, spoken | {"text": unicodedata.normalize("NFD", text), "speaker": speaker}


def add_lhotse(root, name, *utterance):
    for kind, entry in zip(["recordings", "supervisions"], lhotse_records(root, *utterance), strict=True):
        with gzip.open(root / f"my_{kind}_{name}.jsonl.gz", "at") as file:
            print(json.dumps(entry), file=file)


def add_cut(root, name, *utterance):
    recording, spoken = lhotse_records(root, *utterance)
    cut = {"id": "c", "start": 0.25, "channel": 1, "recording": recording, "supervisions": [spoken]}
    put(root / "manifests" / f"cuts_{name}.jsonl", json.dumps(cut | {"type": "MonoCut"}))


def build(root, add=add_kaldi, sets=SETS, lexicon=LEXICON):
    for name, utterances in sets.items():
        for utterance in reversed(utterances):
            add(root, name, *utterance)
    if lexicon:
        put(root / "lexicon.txt", lexicon)
    return root


def listed(utterances):
    return [(each.id, each.speaker, " ".join(each.words)) for each in utterances]


@pytest.mark.parametrize("add", [add_kaldi, add_sphinx, add_plain, add_lhotse, add_cut])
def test_every_layout_gives_the_same_corpus(tmp_path, add):
    put(build(tmp_path, add) / "my.arpa", ARPA)
    corpus = load_corpus(tmp_path)
    assert {"train": listed(corpus.train), "test": listed(corpus.test)} == SETS
    assert (corpus.sample_rate, set(corpus.seconds.values()), corpus.skipped) == (8000, {0.5}, {})
    assert corpus.lexicon.phones == ("AE", "EH", "EY", "F", "K", "N", "OW", "S", "SIL", "Y")
    assert corpus.lm.words == ("</s>", "NO", "YES")
    assert listed(load_utterances(tmp_path, lexicon=corpus.lexicon)) == SETS["test"]
    if add in (add_lhotse, add_cut):
        assert (corpus.test[0].audio.start, corpus.test[0].audio.channel) == (
            0.5 if add is add_cut else 0.25,
            1,
        )


def test_librispeechs_own_layout(tmp_path):
    sets = {name: [(f"{who}-{key}", who, text) for key, who, text in each] for name, each in SETS.items()}
    assert listed(load_corpus(build(tmp_path, add_librispeech, sets)).train) == sets["train"]


def test_a_plain_folder_needs_no_test_set_lexicon_or_unique_names(tmp_path, caplog):
    corpus = load_corpus(build(tmp_path, add_plain, {".": [(k[1:], *rest) for k, *rest in TRAIN]}, None))
    assert len(corpus.test) == 4
    assert not {each.speaker for each in corpus.train} & {each.speaker for each in corpus.test}
    assert {each.id for each in corpus.train + corpus.test} == {f"{k[0]}-{k[1]}" for k, _, _ in TRAIN}
    assert set("café") < set(corpus.lexicon.phones)
    assert "no test set" in caplog.text
    assert "letters serve as phones" in caplog.text


def test_a_lone_speakers_utterances_are_held_out(tmp_path, caplog):
    corpus = load_corpus(build(tmp_path, sets={".": TRAIN[:4]}))
    assert (len(corpus.train), len(corpus.test)) == (3, 1)
    assert "utterances of the only speaker" in caplog.text and "in both sets" not in caplog.text


def test_ids_never_clash_between_the_sets(tmp_path):
    corpus = load_corpus(build(tmp_path, add_plain, {"train": TRAIN, "test": [("a0", "d", "NO")]}))
    assert (corpus.train[0].id, corpus.test[0].id) == ("train-a0", "a0")


def test_sphinx_transcripts_in_any_order_with_fillers(tmp_path):
    build(
        tmp_path, add_sphinx, SETS | {"test": [("d0", "d", "NO <sil> ++UH++ MAYBE"), ("d1", "d", "YES(2)")]}
    )
    put(tmp_path / "etc/my.filler", "<s> SIL", "<sil> SIL", "++UH++ +UH+")
    path = tmp_path / "etc/my_train.transcription"
    path.write_text("\n".join(sorted(path.read_text().splitlines())))
    corpus = load_corpus(tmp_path)
    lexicon, words = corpus.lexicon, corpus.test[0].words
    assert listed(corpus.train) == TRAIN
    assert [lexicon.words[index] for index in word_ids(lexicon, words)] == ["NO", "++UH++", "<unk>"]
    assert printed_words(lexicon, word_ids(lexicon, words)) == ["NO"]
    assert reference_words(lexicon, words) == ["NO", "MAYBE"]


def test_segments_and_no_speakers(tmp_path):
    record(tmp_path / unicodedata.normalize("NFD", "é.wav"), seconds=2)
    put(tmp_path / "set/wav.scp", "r é.wav")
    put(tmp_path / "set/segments", "u r 0.5 1.25", "v r 1 -1 0", "w absent 0 1")
    utterances = load_utterances(tmp_path / "set")
    assert [(u.speaker, u.words, len(read_audio(u.audio, 8000))) for u in utterances] == [
        ("r", None, 6000),
        ("r", None, 8000),
    ]
    put(tmp_path / "set/segments", "x r 1 nan")
    with pytest.raises(InputError, match="'x' needs a recording, a start and an end"):
        load_utterances(tmp_path / "set")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_commands_run_only_when_allowed(tmp_path):
    put(build(tmp_path) / "test/wav.scp", "d2 touch ran; cat 'my audio/d0.wav' |")
    put(tmp_path / "test/text", "d2 NO")
    with pytest.raises(InputError, match="--allow-pipes"):
        load_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()
    assert load_corpus(tmp_path, allow_pipes=True).seconds["d2"] == 0.5


@pytest.mark.parametrize(
    ("names", "message"),
    [(["other.dict"], "--lexicon"), (["a.arpa", "b.lm.gz"], "'a.arpa', 'b.lm.gz'.*--lm")],
)
def test_several_candidates_are_named(tmp_path, names, message):
    for name in names:
        put(tmp_path / name)
    with pytest.raises(InputError, match=message):
        load_corpus(build(tmp_path))


def test_several_test_sets_are_named(tmp_path):
    build(tmp_path, sets={"data/train": TRAIN, "data/test_a": SETS["test"], "data/test_b": SETS["test"]})
    with pytest.raises(InputError, match="could be the test set"):
        load_corpus(tmp_path)


def test_mixed_rates_take_the_lowest_common_one(tmp_path, caplog):
    build(tmp_path)
    for key, _, _ in TRAIN[:8]:
        record(tmp_path / f"my audio/{key}.wav", rate=44100, channels=2)
    assert load_corpus(tmp_path).sample_rate == 8000
    assert "8 at 44100 Hz" in caplog.text


def test_a_few_bad_utterances_are_skipped_and_many_stop_the_run(tmp_path):
    (build(tmp_path) / "my audio/a0.wav").unlink()
    assert load_corpus(tmp_path).skipped == {"unreadable audio": ("a0",)}
    with pytest.raises(InputError, match="1 of 14 utterances cannot be used"):
        load_corpus(tmp_path, max_skipped=0.05)


def test_check_lists_every_problem_at_once(tmp_path, capsys):
    assert main(["check", str(build(tmp_path))]) == 0
    for key, text in {"long": "YES " * 9, "odd": "NO \x1b[2JZEBRA", "mute": "", "a0": "NO"}.items():
        add_kaldi(tmp_path, "train", key, "a", text)
    put(tmp_path / "train/text", "lost NO")
    put(tmp_path / "train/wav.scp", "untold my audio/a0.wav")
    put(tmp_path / "lexicon.txt", "ZOO Z UW1")
    put(tmp_path / "my.arpa", ARPA)
    (tmp_path / "my audio/b0.wav").unlink()
    (tmp_path / "my audio/b1.wav").write_bytes(b"")
    record(tmp_path / "my audio/b2.wav", level=0)
    assert main(["check", "--corpus", str(tmp_path)]) == 1
    output = capsys.readouterr().out
    expected = ["'a0' is there twice", "too long for its audio (1)", "empty transcript (1)", "no audio (1)"]
    expected += ["no transcript (1)", "unreadable audio (2)", "silent audio (1)", "ZEBRA' ×1", "'UW', 'Z'"]
    assert [each for each in [*expected, "left out (1): 'maybe'"] if each not in output] == []
    assert "\x1b" not in output
    main(["check", str(tmp_path), "--json"])
    assert list(json.loads(capsys.readouterr().out)["skipped"]["silent audio"]) == ["b2"]


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (add_kaldi, "test/wav.scp"),
        (add_sphinx, "etc/my_test.transcription"),
        (add_cut, "manifests/cuts_test.jsonl"),
    ],
)
def test_a_truncated_list_gives_only_our_own_error(tmp_path, add, name):
    data = (build(tmp_path, add) / name).read_bytes()
    for length in range(0, len(data), 1 + len(data) // 60):
        (tmp_path / name).write_bytes(data[:length])
        with suppress(InputError):
            assert len(load_utterances(tmp_path)) <= 2


@pytest.mark.parametrize(
    ("name", "sizes", "unknown"), [("an4", (948, 130, 773), 0), ("librispeech-5h", (1317, 202, 6908), 758)]
)
def test_real_corpora(shared, name, sizes, unknown):
    corpus = load_corpus(shared / name)
    assert (len(corpus.train), len(corpus.test), sum(len(each.words) for each in corpus.test)) == sizes
    assert sum(word not in corpus.lexicon.word_ids for each in corpus.train for word in each.words) == unknown
    assert all(" ".join(each.words) == each.text for each in corpus.train + corpus.test)


def test_no_recording_of_a_plain_folder_goes_unmentioned(tmp_path, capsys):
    build(tmp_path, add_plain, {".": TRAIN})
    for name in ("a/memo.m4a", "a/a0.m4a"):  # the second has a converted copy
        (tmp_path / name).write_bytes(b"\0\0\0\x20ftypM4A " + bytes(50))
    for name in ("take 1", "take_1"):
        record(tmp_path / "b" / f"{name}.wav")
    assert main(["check", str(tmp_path)]) == 1
    printed = capsys.readouterr().out
    assert "memo.m4a: this format is not read" in printed and "a0.m4a" not in printed
    assert "2 times, for 'take 1.wav', 'take_1.wav'" in printed


def test_one_recording_has_the_transcript_beside_it(tmp_path):
    add_plain(tmp_path, ".", "take 1.b", "b", "YES NO")
    (only,) = load_utterances(tmp_path / "b/take 1.b.WAV")
    assert only.text == "Yes no."
    with pytest.raises(InputError, match="this is a file"):
        load_corpus(only.audio.path)


def test_a_corpus_with_no_speakers_is_warned_of(tmp_path, caplog):
    load_corpus(build(tmp_path, add_plain, {".": [(key, ".", text) for key, _, text in TRAIN]}))
    assert "names no speakers" in caplog.text


def plain(root):
    return build(root, add_plain, {".": TRAIN})


def test_transcripts_in_a_code_page_make_one_error_and_none_is_called_missing(tmp_path):
    for path in plain(tmp_path).glob("*/?[0-9].*"):
        if path.suffix != ".WAV":
            path.write_bytes("Café".encode("cp1252"))
    _, findings = inspect_corpus(tmp_path)
    (error,) = findings.errors
    assert "a0.lab, line 1" in error and "--encoding" in error and "cannot be read (11)" in error
    assert not findings.skipped
    assert {each.words for each in load_corpus(tmp_path, encoding="cp1252").train} == {("CAFÉ",)}


def test_a_corpus_with_no_transcripts_is_told_where_they_go(tmp_path):
    record(tmp_path / "a/1.wav")
    with pytest.raises(InputError, match=r"none of the 1 recordings has a transcript.*NAME\.txt"):
        load_corpus(tmp_path)


@pytest.mark.parametrize("add", [add_plain, add_kaldi, add_sphinx, add_lhotse])
def test_a_set_that_is_not_used_is_named(tmp_path, add):
    warnings = inspect_corpus(build(tmp_path, add, SETS | {"valid": [("e0", "e", "NO")]}))[1].warnings
    (unused,) = (warning for warning in warnings if "so not used" in warning)
    assert "valid" in unused.partition("(1): ")[2]


def test_a_speaker_called_dev_is_not_tested_on_in_silence(tmp_path, caplog):
    (plain(tmp_path) / "a").rename(tmp_path / "Dev")
    assert len(load_corpus(tmp_path).train) == 8
    assert "'Dev' is tested on" in caplog.text


def test_a_test_folder_inside_a_plain_corpus_is_read_once_and_never_trained_on(tmp_path):
    build(plain(tmp_path), add_plain, {"test": SETS["test"]}, None)
    put(tmp_path / "test/d/lost.txt", "NO")
    assert load_corpus(tmp_path).skipped == {"no audio": ("d-lost",)}
    assert [each.id for each in load_utterances(tmp_path, training=True)] == [key for key, _, _ in TRAIN]


def test_a_test_set_alone_is_refused(tmp_path):
    with pytest.raises(InputError, match="but no training set"):
        load_corpus(build(tmp_path, sets={"test": TRAIN}))


def test_recordings_numbered_alike_in_both_sets_are_not_one_speaker(tmp_path, caplog):
    flat = [(str(number), ".", "NO") for number in range(3)]
    load_corpus(build(tmp_path, add_plain, {"train": flat, "test": flat}))
    assert "names no speakers" in caplog.text and "in both sets" not in caplog.text


def test_no_transcript_of_a_plain_folder_goes_unmentioned(tmp_path):
    build(tmp_path, add_plain, SETS)
    add_librispeech(tmp_path / "train", "more", "e-1", "e", "NO")
    put(tmp_path / "train/more-clean/e/e.trans.txt", "e-2 NO")
    put(tmp_path / "train/f/f0.txt", "NO")
    for name in ("train", "test"):
        add_plain(tmp_path, name, f"{name}0", "g", "NO")
        put(tmp_path / name / "g/lost.txt", "NO")
    _, findings = inspect_corpus(tmp_path)
    assert len(findings.skipped["no audio"]) == 3
    assert f"no recordings beside them (1): {str(tmp_path / 'train/f')!r}" in " ".join(findings.warnings)


def test_a_test_set_of_our_own_making_has_no_silent_audio(tmp_path):
    key = load_corpus(plain(tmp_path)).test[0].id
    record(tmp_path / key[0] / f"{key}.WAV", level=0)
    assert load_corpus(tmp_path).skipped == {"silent audio": (key,)}


def test_a_faulty_lexicon_hides_no_fault_of_the_audio(tmp_path):
    record(build(tmp_path, lexicon="YES") / "my audio/a0.wav", level=0)
    _, findings = inspect_corpus(tmp_path)
    assert "no phones" in findings.errors[0] and list(findings.skipped) == ["silent audio"]


@pytest.mark.parametrize(
    ("text", "lexicon", "hint"),
    [
        ("我爱北京天安门。", None, "spaces between the transcripts' words"),
        ("我 爱 北京 天安门。", None, None),
        ("w1", "\n".join(f"w{number} /w{number}/" for number in range(40)), "spaces between phones"),
    ],
)
def test_missing_spaces_are_named_as_the_cause(tmp_path, caplog, text, lexicon, hint):
    load_corpus(build(tmp_path, add_plain, {".": [("a0", "a", text), ("b0", "b", text)]}, lexicon))
    assert hint in caplog.text if hint else "spaces" not in caplog.text.replace(str(tmp_path), "")


def test_a_flac_file_that_was_cut_short_is_found_before_any_work(tmp_path):
    for key, speaker, text in TRAIN:
        add_plain(tmp_path, "train", key, speaker, text)
    record(path := tmp_path / "train/a/cut.flac", seconds=5)
    path.write_bytes(path.read_bytes()[:-9000])
    put(path.with_suffix(".txt"), "YES")
    _, findings = inspect_corpus(tmp_path)
    assert {reason: len(ids) for reason, ids in findings.skipped.items()} == {"unreadable audio": 1}
