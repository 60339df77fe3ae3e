"""Adapt any toolkit's model to given speech, and write the transforms in our format and in the toolkit's."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.errors import InputError
from mbrjax.features.transforms import Moments
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Findings, Utterance, as_id, lack_speakers
from mbrjax.formats.detect import model_file
from mbrjax.formats.files import file_name_of
from mbrjax.formats.htk.system import HtkSystem
from mbrjax.formats.htk.transform_writer import write_transforms
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.formats.native import Archive, read_value, write_archive, write_json
from mbrjax.formats.system import System, SystemFiles
from mbrjax.formats.text import write_table
from mbrjax.formats.transforms import write_fmllr
from mbrjax.language.lexicon import Lexicon
from mbrjax.recipes.corpus.corpus import load_utterances
from mbrjax.recipes.corpus.words import reference_words, spell, word_ids
from mbrjax.recipes.given.align import read_texts
from mbrjax.recipes.given.recognition import Recognition
from mbrjax.recipes.given.speech import SpeechReader, lexicon_of
from mbrjax.recipes.models.recogniser import RECOGNISER_FILES, save_recogniser
from mbrjax.recipes.models.systems import OwnSystem, load_system
from mbrjax.recipes.run.results import HYPOTHESES, stage_results
from mbrjax.recipes.run.speakers import (
    ADAPTATION,
    TRANSFORMS,
    Adaptation,
    describe_speakers,
    read_speakers,
    save_adaptation,
)
from mbrjax.recipes.training.adaptation import Adapter, Recordings, by_speaker
from mbrjax.recipes.work.config import Config
from mbrjax.recipes.work.ownership import atomic_entries
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Stages, check_skipped, fingerprint, open_output
from mbrjax.scoring.wer import ErrorCounts, count_errors
from mbrjax.search.decoder import Decoder
from mbrjax.settings.adapt import AdaptSettings

FMLLR, XFORMS, MODELS = "trans.1", "xforms", "models"
OPTIONAL = (FMLLR, XFORMS, MODELS, HYPOTHESES, *RECOGNISER_FILES)  # which an earlier run may have left
OUTPUTS = (TRANSFORMS, ADAPTATION, *OPTIONAL, "results.json", "stages")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The arguments of `mbrjax adapt`, but for the settings."""

    model: Path
    out: Path
    corpus: Path | None = None
    features: Sequence[str] | None = None
    transcripts: Path | None = None
    lm: Path | None = None
    grammar: Path | None = None
    speaker: str | None = None
    unsupervised: bool = False
    write_models: bool = False
    allow_pipes: bool = False


def adapt_model(
    request: Request, files: SystemFiles, config: Config, search: dict[str, Any]
) -> dict[str, Any]:
    """Write `OUTPUTS`, or those that apply, and return the results. `search` has changes to the model's."""
    settings, files, out = config.adapt, replace(files, before_fmllr=True), request.out
    if out.resolve() == request.model.resolve():
        raise InputError(f"{out}: this is the model's own folder. Choose another --out.")
    speaker_of, speaker = read_speakers(files.utt2spk, request.features or ()), as_id(request.speaker or "")
    unheard: dict[str, list[str]] = {}
    listed = (
        load_utterances(request.corpus, allow_pipes=request.allow_pipes, skipped=unheard)
        if request.corpus
        else ()
    )
    heard = [replace(each, speaker=speaker or speaker_of.get(each.id, each.speaker)) for each in listed]
    own_texts = {each.id: each.text for each in heard if each.text is not None}
    texts = read_texts(request.transcripts, heard) if request.transcripts else own_texts
    is_ideal = settings.confidence == "ideal"
    is_supervised = (
        bool(texts) and not (request.unsupervised or is_ideal) and all(e.id in texts for e in heard)
    )
    recognition = None
    if not is_supervised or settings.method == "mbrlr":
        recognition = Recognition(
            request.model, files, lm=request.lm, network=request.grammar, changes=search
        )
    system = recognition.system if recognition else load_system(request.model, files)
    adapter = _adapter(request, files, system, recognition, config)

    with open_output(out, OUTPUTS, command="adapt") as stages:
        speech, moments = SpeechReader(system), dict[str, Moments]()
        speech.skipped |= unheard
        source = (
            speech.from_tables(request.features) if request.features else speech.from_audio(heard, moments)
        )
        key, features = _store_features(stages, source)
        total = len(features) + sum(map(len, speech.skipped.values()))
        if request.features:
            heard = [
                Utterance(name, speaker or speaker_of.get(name, name), AudioSource(Path()))
                for name in features
            ]
        if lack_speakers(heard):
            logger.warning("each utterance is adapted to alone; --speaker or --utt2spk says who spoke")
        heard = _transcribed([each for each in heard if each.id in features], texts, adapter.lexicon)
        transcripts = {}
        if is_ideal or not request.unsupervised:
            transcripts = _transcripts(heard, adapter.lexicon, speech, is_supervised or is_ideal)
        check_skipped(speech.skipped, total, config.data.max_skipped)
        left_out = {name for names in speech.skipped.values() for name in names}
        speakers = by_speaker({each.id: each.speaker for each in heard if each.id not in left_out})
        recordings = Recordings(key, speakers, features, speech.period, transcripts)

        transforms = adapter.adapt(stages, recordings)
        results: dict[str, Any] = {
            "adaptation": describe_speakers(transforms),
            "supervised": len(transcripts) * (not is_ideal),
        }
        stored = Adaptation.of(adapter, heard, moments)
        with atomic_entries(out, stale=OPTIONAL) as new:
            save_adaptation(new, stored, transforms)
            _export(system, transforms, settings, new, request.write_models)
            if not is_supervised:
                results |= _recognise(adapter, stages, recordings, transforms, heard, new)
            results |= stage_results(stages)
            results["skipped"] |= {reason: len(names) for reason, names in speech.skipped.items()}
            write_json(new / "results.json", results)
    return results


def _adapter(
    request: Request, files: SystemFiles, system: System, recognition: Recognition | None, config: Config
) -> Adapter:
    lexicon = lexicon_of(system, files)
    if recognition:  # a word network places its own silences, but a transcript has none
        lexicon = replace(recognition.lexicon, silence=lexicon.silence)

    def decoder() -> Decoder:
        assert recognition, "transcripts are only aligned"
        return recognition.decoder

    search, grammar = (
        (recognition.search, recognition.decoder.grammar) if recognition else (config.search, None)
    )
    return Adapter(
        system.model, lexicon, search, decoder, grammar, config.adapt, _first_gmm(request.model, files)
    )


def _first_gmm(model: Path, files: SystemFiles) -> Gmm | None:
    """Return the speaker-independent GMM that goes with an adaptively trained model."""
    if (model / ADAPTATION).is_file():
        return read_value(model / ADAPTATION, "adaptation", Adaptation).first_gmm
    alignment_model = model_file(model).with_suffix(".alimdl")
    return load_system(alignment_model, files).model.gmm if alignment_model.is_file() else None


def _store_features(
    stages: Stages, features: Iterator[tuple[str, np.ndarray]]
) -> tuple[str, Archive[np.ndarray]]:
    """They are made anew each time, and named by their content, so that later stages can be resumed."""
    path = stages.place("features", ()).folder / "features.mbrjax"
    write_archive(path, "features", track(features, "features"))
    archive = Archive(path, "features", np.ndarray)
    return fingerprint([(name, fingerprint(values)) for name, values in archive.items()]), archive


def _transcribed(
    utterances: Sequence[Utterance], texts: Mapping[str, str], lexicon: Lexicon
) -> list[Utterance]:
    findings = Findings()
    spelt = spell([replace(each, text=texts.get(each.id)) for each in utterances], lexicon, findings)
    findings.settle()
    return spelt


def _transcripts(
    utterances: Sequence[Utterance], lexicon: Lexicon, speech: SpeechReader, are_needed: bool
) -> dict[str, list[int]]:
    transcripts = {}
    for each in utterances:
        if each.words is None:
            if are_needed:
                speech.skip(each.id, "no transcript")
        elif lexicon.unknown is None and not all(word in lexicon.word_ids for word in each.words):
            speech.skip(each.id, "word not in the lexicon")
        else:
            transcripts[each.id] = word_ids(lexicon, each.words)
    return transcripts


def _export(
    system: System,
    transforms: Mapping[str, SpeakerTransform],
    settings: AdaptSettings,
    out: Path,
    models: bool,
) -> None:
    """Write what the model's own toolkit reads; and with `models`, a whole model for each speaker."""
    gmm, is_regression = system.model.gmm, settings.method in ("mllr", "mbrlr")
    if isinstance(system, OwnSystem) and system.recogniser:
        save_recogniser(out, system.recogniser)
    if isinstance(system, KaldiSystem) and settings.is_constrained:
        write_fmllr(out / FMLLR, transforms, gmm.dim)
    if isinstance(system, HtkSystem) and (is_regression or settings.is_constrained):
        parts = {"means": is_regression, "features": settings.is_constrained}
        write_transforms(out / XFORMS, transforms, system.htk, **parts)
    if models:
        for speaker, transform in transforms.items():
            system.save(transform.adapt_gmm(gmm), out / MODELS / file_name_of(speaker))


def _recognise(
    adapter: Adapter,
    stages: Stages,
    speech: Recordings,
    transforms: Archive[SpeakerTransform],
    utterances: Sequence[Utterance],
    out: Path,
) -> dict[str, Any]:
    """Write the adapted hypotheses, and score those whose transcripts did not supervise the adaptation."""
    hypotheses = adapter.words(adapter.decode(stages, speech, transforms), [each.id for each in utterances])
    write_table(out / HYPOTHESES, hypotheses)
    is_ideal = adapter.settings.confidence == "ideal"
    scored = [each for each in utterances if each.words and (is_ideal or each.id not in speech.transcripts)]
    counts = (count_errors(reference_words(adapter.lexicon, e.words or ()), hypotheses[e.id]) for e in scored)
    system = sum(counts, ErrorCounts()).as_dict() | {"hypotheses": HYPOTHESES, "oracle": is_ideal}
    return {"systems": {"adapted": system}} if scored else {}
