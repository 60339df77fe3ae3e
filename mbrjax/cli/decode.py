"""mbrjax decode: one line for each audio file or utterance, with its name and then its words."""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mbrjax.cli.flags import (
    SEARCH_FILES,
    add_language,
    add_model,
    add_system_files,
    read_system_files,
)
from mbrjax.cli.options import add_settings, given_changes
from mbrjax.cli.output import refuse_input, show_words
from mbrjax.cli.process import cache_folder
from mbrjax.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from mbrjax.recipes.given.known_speakers import KnownSpeakers
    from mbrjax.recipes.given.speech import Heard, SpeechReader

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("audio", nargs="+", metavar="AUDIO", help="audio or features, or folders of them")
    add_model(parser)
    parser.add_argument(
        "--same-speaker", action="store_true", help="normalise and adapt to the files together"
    )
    parser.add_argument("--speaker", metavar="NAME", help="apply this speaker's stored transform to them all")
    add_language(parser)
    parser.add_argument("--mlf", type=Path, metavar="FILE", help="also write words with times and scores")
    parser.add_argument("--slf", type=Path, metavar="DIR", help="also write a lattice for each utterance")
    add_system_files(parser, *SEARCH_FILES)
    add_settings(parser, ["search"], config_file=False, defaults="the model's")


def run(args: argparse.Namespace) -> int:
    """Return 1 if any input could not be read. The others are decoded all the same."""
    changes = given_changes(args, "search")
    refuse_input("--mlf", args.mlf, (*args.audio, args.model, args.lm, args.grammar, args.lexicon))

    from mbrjax.formats.htk.mlf import write_mlf
    from mbrjax.parallel import thread_map
    from mbrjax.recipes.given.recognition import Recognition
    from mbrjax.recipes.given.speech import SpeechReader
    from mbrjax.recipes.models.decoding import UnknownShare, decode_frames, decoded_path

    files = read_system_files(args)
    transforms = files.transforms or (args.model if (args.model / "transforms.mbrjax").is_file() else None)
    if args.speaker is not None and transforms is None:
        raise InputError("--speaker needs --transforms, or the folder of an adapted model")
    files = replace(files, before_fmllr=bool(transforms))
    graphs = (cache := cache_folder()) and cache / "graphs"
    recognition = Recognition(
        args.model, files, lm=args.lm, network=args.grammar, changes=changes, graph_cache=graphs
    )
    speech = SpeechReader(recognition.system)
    is_mixed = (args.model / "components.mbrjax").is_file()
    if transforms:
        if is_mixed:
            logger.warning(
                "%s: the transforms apply to its first pass's model, not its components", args.model
            )
        from mbrjax.recipes.given.known_speakers import KnownSpeakers
        from mbrjax.recipes.run.speakers import read_speakers

        known = KnownSpeakers(transforms, recognition, read_speakers(files.utt2spk, args.audio), args.speaker)
        inputs = known.apply(_read_inputs(args, speech, known))
    elif is_mixed:
        from mbrjax.recipes.given.components import fit_to_speakers

        gmm = recognition.system.model.gmm
        inputs = fit_to_speakers(args.model, recognition.decoder, gmm, _read_inputs(args, speech, None))
    else:
        gmm = recognition.system.model.gmm
        inputs = ((heard, gmm, values) for heard, values in _read_inputs(args, speech, None))
    decoded = thread_map(lambda entry: (entry[0], decode_frames(recognition.decoder, *entry[1:])), inputs)
    entries, unknown = [], UnknownShare(recognition.lexicon)
    for (_, shown, stem, _, period), lattice in decoded:
        if lattice is None:
            logger.warning("%s: no path fits this audio; it may be too short", shown)
        else:
            unknown.add(shown, decoded_path(lattice, recognition.search))
            if args.slf:
                recognition.write_lattice(args.slf, stem, lattice, period)
        labels = recognition.labels(lattice, period) if lattice else []
        show_words(shown, (label.name for label in labels))
        entries.append((stem, labels))
    for note in unknown.notes():
        logger.warning("%s", note)
    if args.mlf:
        write_mlf(args.mlf, entries)
    return int(bool(speech.skipped))


def _read_inputs(
    args: argparse.Namespace, speech: "SpeechReader", known: "KnownSpeakers | None"
) -> "Iterator[tuple[Heard, np.ndarray]]":
    from mbrjax.formats.audio import AudioSource
    from mbrjax.formats.corpora.utterance import Utterance
    from mbrjax.formats.htk.strings import utterance_ids
    from mbrjax.recipes.given.speech import Heard, expand_folder, is_feature_source

    def speaker_of(name: str, audio: Path | None = None) -> str:
        stored = known and known.identify(audio.stem if audio else name, audio)
        return stored or ("(all the files)" if args.same_speaker else f"(of {name})")

    names = [name for given in args.audio for name in expand_folder(given)]
    tables = [name for name in names if is_feature_source(name)]
    audio = [name for name in names if name not in tables]
    stems = utterance_ids(audio, "the audio files") if args.mlf or args.slf else audio
    utterances = [
        Utterance(str(index), speaker_of(name, Path(name)), AudioSource(Path(name)))
        for index, name in enumerate(audio)
    ]
    for name, values in speech.from_audio(utterances, known.moments if known else None):
        at = int(name)
        yield Heard(at, audio[at], stems[at], utterances[at].speaker, speech.period), values
    for at, (name, values) in enumerate(speech.from_tables(tables) if tables else (), len(audio)):
        yield Heard(at, name, name, speaker_of(name), speech.period), values
