"""mbrjax decode: one line for each audio file, with its name and then its words."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

from mbrjax.cli.options import add_settings, given_settings, read_settings
from mbrjax.cli.process import printable
from mbrjax.errors import InputError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("audio", nargs="+", metavar="AUDIO", help="files in any format and at any rate")
    parser.add_argument("--model", type=Path, required=True, metavar="PATH", help="such as exp/mbr")
    parser.add_argument("--same-speaker", action="store_true", help="normalise the files' features together")
    add_settings(parser, ["search"], config_file=False, defaults="the model's")


def run(args: argparse.Namespace) -> int:
    """Return 1 if any file could not be read. The others are decoded all the same."""
    given = read_settings(args).search
    changes = {key: getattr(given, key) for key in (name.partition(".")[2] for name in given_settings(args))}

    from mbrjax.formats.audio import AudioSource, audio_info
    from mbrjax.formats.corpora.utterance import Utterance
    from mbrjax.recipes.decoding import best_words, decode_all
    from mbrjax.recipes.front_end import extract_features
    from mbrjax.recipes.recogniser import load_recogniser

    recogniser = load_recogniser(args.model)
    recogniser = replace(recogniser, search=replace(recogniser.search, **changes))
    utterances = []
    for index, name in enumerate(args.audio):
        try:
            audio_info(name)
        except InputError as error:
            logger.error("%s", error)
            continue
        utterances.append(
            Utterance(str(index), "" if args.same_speaker else str(index), AudioSource(Path(name)))
        )
    if utterances:
        for place, lattice in decode_all(recogniser, extract_features(recogniser.front_end, utterances)):
            name = args.audio[int(place)]
            if lattice is None:
                logger.warning("%s: no path fits this audio; it may be too short", name)
            print(
                printable(" ".join([name, *(best_words(recogniser, lattice) if lattice else [])])), flush=True
            )
    return int(len(utterances) < len(args.audio))
