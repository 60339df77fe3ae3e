"""`adapt`, `run` and `decode` with transforms, on a tiny synthetic corpus and a toy HTK system."""

import json
import shutil

import kaldi_native_io
import numpy as np
import pytest
import soundfile

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.cli.main import main
from mbrjax.formats.htk.features import Features, read_features, write_features
from mbrjax.formats.native import Archive
from mbrjax.formats.text import read_table
from mbrjax.formats.transforms import read_fmllr
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models.systems import load_system
from mbrjax.recipes.run.report import format_report
from mbrjax.recipes.work.checkpoint import Checkpoints
from tests.support.htk import SENTENCES, write_system

SMALL = ["--ml.monophone_iterations=6", "--ml.trees=1", "--ml.triphone_iterations=2", "--ml.passes=2"]
FIXED = ["--mbr.iterations=0", "--search.lm_weight=10", "--search.word_penalty=0"]
QUICK = ["--adapt.iterations=2", "--adapt.passes=1", "--adapt.classes=2"]
TINY = ["--adapt.min_frames=20", "--adapt.form=bias", *QUICK]


def run(*arguments, **flags):
    return main([*map(str, arguments), *(f"--{name}={value}" for name, value in flags.items())])


def results_of(out):
    return json.loads((out / "results.json").read_text())


def transforms_of(out):
    return Archive(out / "transforms.mbrjax", "transforms", SpeakerTransform)


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    write_demo_corpus(folder, train_speakers=8, test_speakers=2, utterances_per_speaker=6)
    return folder


@pytest.fixture(scope="module")
def finished(corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert run("run", *SMALL, *FIXED, *QUICK, "--adapt.method=mllr", corpus=corpus, out=out) == 0
    return out


def recordings(corpus):
    return {name: corpus / path for name, path in read_table(corpus / "test/wav.scp").items()}


def decoded(capsys):
    return [line.split()[1:] for line in capsys.readouterr().out.splitlines()]


def test_run_reports_the_adapted_system_and_decode_takes_its_folder(corpus, finished, capsys):
    results = results_of(finished)
    assert list(results["systems"]) == ["ml", "adapted"] and not results["systems"]["adapted"]["oracle"]
    assert all(line in (finished / "report.html").read_text() for line in results["adaptation"].values())
    audio, hypotheses = recordings(corpus), read_table(finished / "adapted/hyp.txt")
    names = sorted(audio, key=lambda name: name[::-1])  # speakers in turn
    capsys.readouterr()
    assert run("decode", "--quiet", *(audio[name] for name in names), model=finished / "adapted") == 0
    assert decoded(capsys) == [hypotheses[name].split() for name in names]


def test_the_report_charts_no_lone_held_out_figure(finished):
    page = format_report(results_of(finished) | {"held_out": {"wer": [1.0], "words": 100}}, "")
    assert "1.00% of 100 words" in page and "dashed line" not in page


def test_decode_adapts_to_a_stranger_and_refuses_an_unknown_name(corpus, finished, capsys):
    stranger = next(
        path
        for path in sorted(corpus.rglob("*.wav"))
        if path not in recordings(corpus).values() and "train" in path.name
    )
    assert run("decode", stranger, model=finished / "adapted") == 0
    output = capsys.readouterr()
    assert "adapting now" in output.err and len(output.out.split()) > 1
    assert run("decode", stranger, model=finished / "adapted", speaker="nobody") == 1
    assert "has no speaker 'nobody'" in capsys.readouterr().err


def test_one_speaker_s_folder_is_adapted_to_and_decoded(corpus, finished, tmp_path, capsys):
    folder, out = tmp_path / "my takes", tmp_path / "out"
    folder.mkdir()
    assert run("decode", folder, model=finished / "ml") == 1
    assert "holds no recordings" in capsys.readouterr().err
    paths = [folder / "take 1.wav", folder / "take 2.flac"]  # FLAC's header can pass for HTK's
    for path, source in zip(paths, recordings(corpus).values(), strict=False):
        soundfile.write(path, *soundfile.read(source))
    assert run("adapt", *TINY, model=finished / "ml", corpus=folder, out=out) == 0
    assert "adapted to alone" in capsys.readouterr().err
    assert run("adapt", *TINY, model=finished / "ml", corpus=folder, out=out, speaker="Kim Lee") == 0
    assert list(transforms_of(out)) == ["Kim_Lee"]
    capsys.readouterr()
    assert run("decode", folder, model=out, speaker="Kim Lee") == 0
    lines = capsys.readouterr().out.splitlines()
    assert all(line.startswith(f"{path}\t") for line, path in zip(lines, paths, strict=True))


@pytest.mark.parametrize("command", ["align", "adapt"])
def test_transcripts_with_no_ids_are_refused(corpus, finished, tmp_path, capsys, command):
    (text := tmp_path / "text").write_text("one two\n")
    assert run(command, model=finished / "ml", corpus=corpus, text=text, out=tmp_path / "out") == 1
    assert "has none of the recordings' ids" in capsys.readouterr().err


def test_an_htk_export_decodes_with_the_model_s_features_and_lm(corpus, finished, tmp_path, capsys):
    model, audio = finished / "ml", min(recordings(corpus).values())
    (folder := tmp_path / "audio").mkdir()
    shutil.copy(audio, folder)
    assert run("convert", model, tmp_path / "htk", to="htk") == 0
    assert run("convert", model, tmp_path / "lm.arpa") == 0
    assert run("convert", folder, tmp_path / "features", to="htk", model=model) == 0
    assert run("decode", audio, model=model) == 0
    assert (
        run("decode", tmp_path / "features", *FIXED[1:], model=tmp_path / "htk", lm=tmp_path / "lm.arpa") == 0
    )
    ours, exported = decoded(capsys)
    assert ours and exported == ours


@pytest.mark.parametrize(("to", "name"), [("kaldi", "lexicon.txt"), ("htk", "config")])
def test_an_export_replaces_only_an_export(finished, tmp_path, capsys, to, name):
    (tmp_path / name).write_text("mine")
    assert run("convert", finished / "ml", tmp_path, to=to) == 1
    assert f"holds {name!r}" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert [run("convert", finished / "ml", tmp_path / "new", to=to) for _ in range(2)] == [0, 0]


def test_a_run_s_files_are_known_for_what_they_are(finished, tmp_path, capsys):
    for name, kind in (("results.json", "results"), ("config.toml", "settings")):
        assert run("info", finished / name) == 0
        assert f"kind: {kind}" in capsys.readouterr().out
    assert run("convert", finished / "ml", tmp_path / "lm.arpa") == 0
    assert run("decode", "a.wav", model=finished / "ml", lexicon=tmp_path / "lm.arpa") == 1
    assert "not a lexicon" in capsys.readouterr().err


@pytest.mark.parametrize("confidence", ["threshold", "ideal"])
def test_only_the_ideal_confidence_reads_the_test_transcripts(corpus, finished, tmp_path, capsys, confidence):
    flags = *SMALL, *FIXED, *QUICK, "--adapt.method=mbrlr", f"--adapt.confidence={confidence}"
    text, outs = corpus / "test/text", [shutil.copytree(finished, tmp_path / name) for name in "ab"]
    assert run("run", *flags, corpus=corpus, out=outs[0]) == 0
    assert ("oracle" in capsys.readouterr().out) == (confidence == "ideal")
    true, table = text.read_text(), read_table(text)
    try:
        text.write_text(
            "".join(f"{name} {words}\n" for name, words in zip(table, [*table.values()][::-1], strict=True))
        )
        assert run("run", *flags, corpus=corpus, out=outs[1]) == 0
    finally:
        text.write_text(true)
    assert results_of(outs[1])["systems"]["adapted"]["wer"] > 60
    for name in ("hyp.txt", "transforms.mbrjax")[confidence == "ideal" :]:
        first, second = ((out / "adapted" / name).read_bytes() for out in outs)
        assert (first == second) == (confidence != "ideal")


def test_supervised_adaptation_lowers_the_errors_and_resumes(corpus, finished, tmp_path, capsys, monkeypatch):
    flags, save = (*QUICK, "--adapt.method=map", "--adapt.constrained=true"), Checkpoints.save

    def interrupted(self, step, state):
        save(self, step, state)
        steps.append(step)
        if steps == [1, 2, 3]:
            raise KeyboardInterrupt

    steps = []
    monkeypatch.setattr(Checkpoints, "save", interrupted)
    for status in 130, 0:
        assert run("adapt", *flags, model=finished / "ml", corpus=corpus, out=tmp_path) == status
    assert steps == [1, 2, 3, 4, 5, 6] and results_of(tmp_path)["supervised"] == 12
    capsys.readouterr()
    assert run("decode", *recordings(corpus).values(), model=tmp_path) == 0
    truth, before = read_table(corpus / "test/text"), read_table(finished / "ml/hyp.txt")
    right = sum(
        words == truth[name].split() for name, words in zip(recordings(corpus), decoded(capsys), strict=True)
    )
    assert right > sum(before[name] == truth[name] for name in truth)


def test_speakers_with_next_to_nothing_fall_back_and_the_others_go_on(corpus, finished, tmp_path, capsys):
    rng, data = np.random.default_rng(0), tmp_path / "data"
    data.mkdir()
    audio = {name: (path, "good") for name, path in recordings(corpus).items()}
    for name, samples in ("brief", rng.normal(size=100) / 99), ("mute", np.zeros(24000)):
        soundfile.write(data / f"{name}.wav", samples, 8000)
        audio[name] = data / f"{name}.wav", name
    (data / "wav.scp").write_text("".join(f"{name} {path}\n" for name, (path, _) in audio.items()))
    (data / "utt2spk").write_text("".join(f"{name} {speaker}\n" for name, (_, speaker) in audio.items()))
    assert (
        run(
            "adapt",
            *QUICK,
            "--adapt.constrained=true",
            model=finished / "ml",
            corpus=data,
            out=tmp_path / "out",
        )
        == 0
    )
    lines, gmm = results_of(tmp_path / "out")["adaptation"], load_system(finished / "ml").model.gmm
    assert (
        "no usable utterance" in lines["brief"]
        and "fell back" in lines["mute"]
        and " no " not in lines["good"]
    )
    assert f"mute: {lines['mute']}" in capsys.readouterr().out
    assert all(transform.fits(gmm) for transform in transforms_of(tmp_path / "out").values())


def test_a_kaldi_model_gets_an_fmllr_archive_that_kaldi_reads(corpus, finished, tmp_path, capsys):
    model, out = tmp_path / "kaldi/final.mdl", tmp_path / "out"
    assert run("convert", finished / "ml", model) == 0
    assert run("adapt", *QUICK, "--adapt.method=cmllr", model=model, corpus=corpus / "test", out=out) == 0
    with kaldi_native_io.SequentialFloatMatrixReader(f"ark:{out}/trans.1") as reader:
        matrices = {key: matrix.copy() for key, matrix in reader}
    assert len(matrices) == 2
    for speaker, transform in transforms_of(out).items():
        np.testing.assert_array_equal(matrices[speaker], transform.features)
    assert run("convert", finished / "ml/lm.mbrjax", tmp_path / "lm.arpa") == 0
    outputs, flags = [], {"model": model, "lm": tmp_path / "lm.arpa", "utt2spk": corpus / "test/utt2spk"}
    for transforms in out, out / "trans.1":
        capsys.readouterr()
        assert run("decode", *recordings(corpus).values(), transforms=transforms, **flags) == 0
        outputs.append(decoded(capsys))
    assert outputs[0] == outputs[1] and all(outputs[0])


def test_a_real_fmllr_archive_is_read(shared):
    (transform,) = read_fmllr([shared / "formats/kaldi/punjabi-fmllr.trans"]).values()
    assert transform.features.shape == (40, 41) and transform.features.mean() == pytest.approx(
        0.02215, abs=1e-5
    )


@pytest.mark.parametrize("method", ["mllr", "mbrlr", "cmllr"])
def test_an_htk_model_learns_a_shift_that_hid_the_words(tmp_path, capsys, method):
    toy, out = write_system(tmp_path / "toy"), tmp_path / "out"
    assert run("decode", toy / "feats", model=toy, grammar=toy / "wdnet") == 0
    unshifted = decoded(capsys)
    for path in (toy / "feats").iterdir():
        features = read_features(path)
        write_features(path, Features(features.values + np.float32([1.8, 0]), features.kind))
    (toy / "utt2spk").write_text("".join(f"u{number} kim\n" for number in range(len(SENTENCES))))
    common = {"model": toy, "grammar": toy / "wdnet", "utt2spk": toy / "utt2spk"}
    flags = *TINY, f"--adapt.method={method}", "--adapt.passes=2", "--search.lm_weight=5", "--write-models"
    assert run("adapt", *flags, features=toy / "feats", transcripts=toy / "words.mlf", out=out, **common) == 0
    assert (out / "models/kim/hmmdefs").is_file()
    outputs = []
    for transforms in {}, {"transforms": out}, {"transforms": out / "xforms"}:
        capsys.readouterr()
        assert run("decode", toy / "feats", **transforms, **common) == 0
        outputs.append(decoded(capsys))
    assert outputs[0] != outputs[1] == outputs[2] == unshifted


def test_another_model_s_transforms_are_refused(finished, tmp_path, capsys):
    toy = write_system(tmp_path / "toy")
    speaker = next(iter(transforms_of(finished / "adapted")))
    flags = {"grammar": toy / "wdnet", "transforms": finished / "adapted", "speaker": speaker}
    assert run("decode", toy / "feats", model=toy, **flags) == 1
    assert "does not fit this model" in capsys.readouterr().err
