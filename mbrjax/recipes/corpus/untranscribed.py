"""A pool of untranscribed recordings: read in any layout, checked, and cut at pauses."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource, audio_info, read_audio
from mbrjax.formats.corpora.utterance import Findings, Utterance
from mbrjax.formats.files import PathLike
from mbrjax.parallel import thread_map
from mbrjax.recipes.corpus.check import listen
from mbrjax.recipes.corpus.corpus import Corpus, load_utterances

PREFIX = "untranscribed/"  # of ids and speakers, which may also be the corpus's
STEPS_PER_SECOND = 100
PAUSE_STEPS = 25  # longer than the closure of a stop
SHORTEST_SHARE = 1 / 3  # of the longest piece
MIN_SECONDS = 0.2

logger = logging.getLogger(__name__)


def cut_at_pauses(source: AudioSource, max_seconds: float) -> Iterator[AudioSource]:
    """Yield pieces that tile a recording, each ending at its quietest stretch. Memory holds one at a time."""
    rate, seconds = audio_info(source)
    start, end, shortest = source.start, source.start + seconds, SHORTEST_SHARE * max_seconds
    step = rate // STEPS_PER_SECOND
    while end - start > max_seconds:
        searched = replace(source, start=start + shortest, end=min(start + max_seconds, end - shortest))
        change = np.diff(read_audio(searched, rate))  # which is deaf to hum and to an offset
        power = np.square(change[: len(change) // step * step]).reshape(-1, step).mean(1, dtype=np.float64)
        quietest = np.convolve(power, np.ones(PAUSE_STEPS), "valid").argmin() + PAUSE_STEPS / 2
        cut = round(searched.start + float(quietest) * step / rate, 2)
        yield replace(source, start=start, end=cut)
        start = cut
    yield replace(source, start=start)


def add_untranscribed(
    corpus: Corpus, path: PathLike, max_seconds: float, *, allow_pipes: bool = False
) -> Corpus:
    """Return the corpus with the pieces of these recordings, which have no transcripts."""
    recordings, findings = load_utterances(path, allow_pipes=allow_pipes, training=True), Findings()
    findings.warn_of(f"{path}: transcripts that are ignored", [each.id for each in recordings if each.text])
    for kind, utterances in (("test", corpus.test), ("training", corpus.train)):
        files = {each.audio.path.resolve() for each in utterances if not each.audio.command}
        shared = [each.id for each in recordings if each.audio.path.resolve() in files]
        findings.warn_of(f"{path}: recordings that also hold {kind} speech", shared)

    def pieces_of(recording: Utterance) -> list[tuple[AudioSource, str]] | InputError:
        try:
            return [(piece, _fault(piece)) for piece in cut_at_pauses(recording.audio, max_seconds)]
        except InputError as error:
            return error

    pool = []
    for recording, pieces in zip(recordings, thread_map(pieces_of, recordings), strict=True):
        if isinstance(pieces, InputError):
            findings.skip("unreadable untranscribed audio", recording.id, str(pieces))
            continue
        for piece, fault in pieces:
            name = recording.id + (f"@{piece.start:08.2f}" if len(pieces) > 1 else "")
            if fault:
                findings.skip(f"{fault} untranscribed audio", name, str(piece))
            else:
                pool.append(Utterance(PREFIX + name, PREFIX + recording.speaker, piece))
    if not pool:
        findings.errors.append(f"{path}: none of its {len(recordings)} recordings is usable")
    findings.settle()
    logger.info("%d untranscribed recordings, in %d pieces", len(recordings), len(pool))
    skipped = {reason: tuple(ids) for reason, ids in findings.skipped.items()}
    return replace(corpus, untranscribed=tuple(pool), skipped={**corpus.skipped, **skipped})


def _fault(piece: AudioSource) -> str:
    sound = listen(piece)
    if isinstance(sound, InputError):
        raise sound
    return "very short" if sound.seconds < MIN_SECONDS else "silent" if sound.is_silent else ""
