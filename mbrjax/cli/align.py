"""mbrjax align: the times of each word and phone, as CTM files and Praat TextGrids."""

import argparse
from pathlib import Path

from mbrjax.cli.flags import (
    SEARCH_FILES,
    add_model,
    add_speech,
    add_system_files,
    read_system_files,
)
from mbrjax.cli.options import add_settings, read_settings
from mbrjax.cli.output import show, show_skipped
from mbrjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_speech(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the CTMs and TextGrids")
    add_system_files(parser, *SEARCH_FILES)
    add_settings(parser, ["data"], config_file=False)


def run(args: argparse.Namespace) -> None:
    max_skipped = read_settings(args).data.max_skipped
    if args.features and not args.transcripts:
        raise InputError("--features needs --transcripts")

    from mbrjax.recipes.corpus.corpus import load_utterances
    from mbrjax.recipes.given.align import align_speech, read_texts
    from mbrjax.recipes.given.speech import SpeechReader, lexicon_of
    from mbrjax.recipes.models.systems import load_system

    files = read_system_files(args)
    speech = SpeechReader(load_system(args.model, files))
    lexicon = lexicon_of(speech.system, files)
    utterances = (
        load_utterances(args.corpus, allow_pipes=args.allow_pipes, skipped=speech.skipped)
        if args.corpus
        else ()
    )
    own_texts = {each.id: each.text for each in utterances if each.text is not None}
    texts = read_texts(args.transcripts, utterances) if args.transcripts else own_texts
    features = speech.from_tables(args.features) if args.features else speech.from_audio(utterances)
    count = align_speech(speech, features, texts, lexicon, args.out, max_skipped)
    show_skipped({reason: len(names) for reason, names in speech.skipped.items()})
    show(f"Utterances aligned: {count}. See words.ctm, phones.ctm and textgrids in {args.out}")
