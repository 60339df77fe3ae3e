"""mbrjax decode: one line for each audio file or utterance, with its name and then its words."""

import argparse
import logging
from itertools import chain
from pathlib import Path

from mbrjax.cli.options import add_settings, given_settings, read_settings
from mbrjax.cli.process import printable
from mbrjax.cli.systems import SEARCH_FILES, add_system_files, read_system_files

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("audio", nargs="+", metavar="AUDIO", help="audio in any format, or features")
    parser.add_argument(
        "--model", type=Path, required=True, metavar="PATH", help="such as exp/mbr, final.mdl or hmmdefs"
    )
    parser.add_argument("--same-speaker", action="store_true", help="normalise the files' features together")
    language = parser.add_mutually_exclusive_group()
    language.add_argument("--lm", type=Path, metavar="FILE", help="an ARPA file, in place of the model's LM")
    language.add_argument("--grammar", type=Path, metavar="FILE", help="a word network, as HParse writes")
    parser.add_argument("--mlf", type=Path, metavar="FILE", help="also write words with times and scores")
    parser.add_argument("--slf", type=Path, metavar="DIR", help="also write a lattice for each utterance")
    add_system_files(parser, *SEARCH_FILES)
    add_settings(parser, ["search"], config_file=False, defaults="the model's")


def run(args: argparse.Namespace) -> int:
    """Return 1 if any input could not be read. The others are decoded all the same."""
    given = read_settings(args).search
    changes = {key: getattr(given, key) for key in (name.partition(".")[2] for name in given_settings(args))}

    from mbrjax.formats.audio import AudioSource
    from mbrjax.formats.corpora.utterance import Utterance
    from mbrjax.formats.htk.mlf import write_mlf
    from mbrjax.formats.htk.strings import utterance_ids
    from mbrjax.parallel import thread_map
    from mbrjax.recipes.decoding import decode_frames
    from mbrjax.recipes.recognition import Recognition
    from mbrjax.recipes.speech import Speech, is_feature_source

    files = read_system_files(args)
    recognition = Recognition(args.model, files, lm=args.lm, network=args.grammar, changes=changes)
    speech, gmm = Speech(recognition.system), recognition.system.model.gmm
    tables = [name for name in args.audio if is_feature_source(name)]
    audio = [name for name in args.audio if name not in tables]
    stems = utterance_ids(audio, "the audio files") if args.mlf or args.slf else audio
    utterances = [
        Utterance(str(index), "" if args.same_speaker else str(index), AudioSource(Path(name)))
        for index, name in enumerate(audio)
    ]
    # Audio is shown under its name as given, and stored under its stem.
    inputs = chain(
        (
            (audio[int(at)], stems[int(at)], speech.period, values)
            for at, values in speech.from_audio(utterances)
        ),
        (
            (name, name, speech.period, values)
            for name, values in (speech.from_tables(tables) if tables else ())
        ),
    )
    decoded = thread_map(
        lambda entry: (*entry[:3], decode_frames(recognition.decoder, gmm, entry[3])), inputs
    )
    entries = []
    for shown, stem, period, lattice in decoded:
        if lattice is None:
            logger.warning("%s: no path fits this audio; it may be too short", shown)
        elif args.slf:
            recognition.write_lattice(args.slf, stem, lattice, period)
        labels = recognition.labels(lattice, period) if lattice else []
        print(printable(" ".join([shown, *(label.name for label in labels)])), flush=True)
        entries.append((stem, labels))
    if args.mlf:
        write_mlf(args.mlf, entries)
    return int(bool(speech.skipped))
