"""Score files of hypotheses against a file of references."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from mbrjax.errors import InputError
from mbrjax.formats.transcripts import Transcripts
from mbrjax.language.spelling import listing
from mbrjax.scoring import pairing
from mbrjax.scoring.sclite import sclite_alignment
from mbrjax.scoring.significance import matched_pairs, paired_interval
from mbrjax.scoring.transcripts import Words
from mbrjax.scoring.wer import Alignment, ErrorCounts, aligned_words, tally

logger = logging.getLogger(__name__)

NAMES_SHOWN = 5
MIN_BOOTSTRAP_UTTERANCES = 10  # resampling fewer gives an interval that is far too narrow


def score_transcripts(
    reference: Transcripts,
    hypotheses: Sequence[Transcripts],
    *,
    rules: str | None = None,
    present: bool = False,
) -> dict[str, Any]:
    """Return the first hypothesis's counts, and if there is a second, its own and how the two compare.

    `rules` is "kaldi" or "sclite"; Kaldi's are the default for a reference in Kaldi's format. An utterance
    with no hypothesis counts as deleted, or with `present` is left out for both systems.
    """
    rules = rules or ("kaldi" if reference.kind == "text" else "sclite")
    pairings = [_pair(reference, hypothesis, present) for hypothesis in hypotheses]
    left_out = {source for paired in pairings for source in paired.missing} if present else set()
    alignments, counts, systems = [], [], []
    for hypothesis, paired in zip(hypotheses, pairings, strict=True):
        where = f"{reference.path} against {hypothesis.path}"
        scored = [utterance for utterance in paired.utterances if utterance.source not in left_out]
        alignments.append([_align(utterance, rules, where) for utterance in scored])
        counts.append([tally(alignment) for alignment in alignments[-1]])
        systems.append(
            sum(counts[-1], ErrorCounts()).as_dict()
            | {"utterances": len(scored), "utterances_with_errors": sum(c.errors > 0 for c in counts[-1])}
            | {"hypotheses": str(hypothesis.path), "missing": paired.missing, "extra": paired.extra}
        )
    result: dict[str, Any] = systems[0] | {"rules": rules}
    if len(systems) == 2:
        test = matched_pairs(*alignments)
        enough = len(counts[0]) >= MIN_BOOTSTRAP_UTTERANCES
        result["second"] = systems[1]
        result["mapsswe"] = asdict(test) | {"significant": test.significant}
        result["interval"] = asdict(paired_interval(counts[0], counts[1])) if enough else None
    return result


def _pair(reference: Transcripts, hypothesis: Transcripts, present: bool) -> pairing.Pairing:
    timed = [] if hypothesis.utterances == {} else hypothesis.timed  # an empty file is of any kind
    if reference.segments is not None and timed is not None:
        paired = pairing.pair_by_segment(reference.segments, timed)
    elif reference.timed is not None and timed is not None:
        paired = pairing.pair_by_pause(reference.timed, timed)
    else:
        paired = pairing.pair_by_id(utterance_words(reference), utterance_words(hypothesis))

    if not paired.utterances:
        raise InputError(f"{reference.path}: holds no transcripts to score")
    if paired.extra and {utterance.source for utterance in paired.utterances} <= set(paired.missing):
        raise InputError(
            f"{hypothesis.path} (read as {hypothesis.kind}) and {reference.path} (read as {reference.kind}) "
            f"have no id in common: they begin with {paired.extra[0]!r} and {paired.missing[0]!r}"
        )
    if paired.missing:
        outcome = "left out" if present else "counted as deleted"
        logger.warning("%s lacks %s of the reference, %s", hypothesis.path, some_of(paired.missing), outcome)
    if paired.extra:
        logger.warning("%s has %s that the reference lacks, left out", hypothesis.path, some_of(paired.extra))
    return paired


def utterance_words(transcripts: Transcripts) -> dict[str, Words]:
    """Return each utterance's words. A CTM's recordings are taken as utterances."""
    if transcripts.utterances is not None:
        return transcripts.utterances
    if transcripts.timed is None:
        raise InputError(f"{transcripts.path}: an STM file can only be the reference for a CTM file")
    try:
        return pairing.words_by_recording(transcripts.timed)
    except InputError as error:
        raise InputError(f"{transcripts.path}: {error}; score it against an STM or CTM file") from None


def plain_words(words: Words, where: str) -> list[str]:
    plain = [word for word in words if isinstance(word, str)]
    if len(plain) < len(words):
        raise InputError(f"{where} has alternatives, which only `mbrjax score --rules sclite` can take")
    return plain


def some_of(names: Sequence[str], noun: str = "id") -> str:
    return f"{len(names)} {noun}{'s' * (len(names) > 1)} ({listing(names, NAMES_SHOWN)})"


def _align(utterance: pairing.Utterance, rules: str, where: str) -> Alignment[str]:
    alignment: Alignment[str] = []
    for piece in utterance.pieces:
        if rules == "sclite":
            alignment += sclite_alignment(*piece)
        else:
            alignment += aligned_words(*(plain_words(side, f"{where}: {utterance.source}") for side in piece))
    return alignment
