"""The phones and HMM shapes that training starts from, and the estimate of their transitions."""

import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.acoustic.phones import EDGE_CONTEXT, PhoneSet, Position
from mbrjax.arrays import LOG_ZERO
from mbrjax.language.lexicon import Lexicon

SPEECH_STEPS = 3
WORD_POSITIONS = (Position.BEGIN, Position.END, Position.INTERNAL, Position.SINGLE)
PRIOR_TRANSITION_COUNT = 2.0  # added to every allowed transition, so that none dies out


def phones_of(lexicon: Lexicon) -> PhoneSet:
    """Return four word-position phones for each speech phone, and one for each silence or noise.

    A noise is a phone that only fillers and the unknown word use. To its neighbours it is silence.
    """
    speech = {
        phone
        for entry in lexicon.pronunciations
        if entry.word != lexicon.unknown and lexicon.outputs.get(entry.word) != ""
        for phone in entry.phones
    } - {lexicon.silence}
    noises, spoken = sorted(set(lexicon.phones) - speech), sorted(speech)
    rows = [(base, Position.ANY, EDGE_CONTEXT) for base in range(len(noises))]
    rows += [(len(noises) + n, position, n + 1) for n in range(len(spoken)) for position in WORD_POSITIONS]
    base_names = (*noises, *spoken)
    names = tuple(base_names[base] + (f"_{place.name[0]}" if place else "") for base, place, _ in rows)
    base, position, context = np.array(rows, np.int32).T.copy()
    return PhoneSet(names, base_names, base, position, context, is_silence=position == Position.ANY)


def allowed_transitions(phones: PhoneSet, silence_steps: int) -> Bool[np.ndarray, "bases steps+1 steps+1"]:
    """Return each base phone's topology, laid out as `HmmSet.log_transitions` is.

    Speech goes left to right. Silence moves freely among its inner steps, as Kaldi's does; with only three
    steps it may instead skip between the first and the last, as HTK's does.
    """
    speech, silence = np.zeros((2, silence_steps + 1, silence_steps + 1), bool)
    for allowed, length in (speech, SPEECH_STEPS), (silence, silence_steps):
        steps = np.arange(length)
        allowed[steps, steps] = allowed[steps[:-1], steps[1:]] = True
        allowed[-1, 0] = allowed[length - 1, -1] = True
    last = silence_steps - 1
    silence[0, :last] = silence[1:last, 1 : last + 1] = True
    if silence_steps == SPEECH_STEPS:
        silence[0, last] = silence[last, 0] = True
    is_silence = np.isin(np.arange(len(phones.base_names)), phones.base[phones.is_silence])
    return np.where(is_silence[:, None, None], silence, speech)


def num_steps(allowed: Bool[np.ndarray, "bases rows rows"]) -> Int[np.ndarray, " bases"]:
    return allowed[:, :-1].any(axis=2).sum(axis=1)


def estimate_transitions(
    counts: Float[np.ndarray, "bases rows rows"], allowed: Bool[np.ndarray, "bases rows rows"]
) -> Float[np.ndarray, "bases rows rows"]:
    """Return the smoothed log relative frequencies of the allowed transitions."""
    counts = counts + PRIOR_TRANSITION_COUNT
    totals = np.maximum((counts * allowed).sum(axis=2, keepdims=True), 1.0)
    return np.where(allowed, np.log(counts / totals), LOG_ZERO).astype(np.float32)
