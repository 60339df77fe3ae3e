"""What each iteration of maximum-likelihood training does, on which utterances, and to what size."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mbrjax.arrays import evenly
from mbrjax.estimate.topology import SPEECH_STEPS
from mbrjax.language.lexicon import Lexicon
from mbrjax.settings.ml import MlSettings

FRAMES_PER_HOUR = 360_000
MONOPHONE_FRAMES = FRAMES_PER_HOUR // 3
MONOPHONE_GAUSSIANS = 1000
MONOPHONE_PASSES = 3
EARLY_TREE_FRAMES = 2 * FRAMES_PER_HOUR  # or a quarter of the corpus, if that is more
EXAMPLES_OF_EACH_PHONE = 3
GROWING_SHARE = 0.7  # of a stage's passes, after which the mixtures are left to settle


@dataclass(frozen=True)
class Iteration:
    """One alignment, and the passes of EM over it."""

    name: str  # "monophones" or "triphones"
    utterances: tuple[str, ...]
    frames: int
    states: int | None  # of a new tree, if one is due; 0 for monophones
    gaussians: int  # of the model at the end of its stage
    growth: tuple[float, ...]  # for each pass, how far to go from one Gaussian a state to that many


def model_size(frames: int, num_phones: int, num_triphones: int) -> tuple[int, int]:
    """Return the states and Gaussians that suit this much speech, with this many distinct triphones in it.

    The constants fit held-out speakers of AN4 (half an hour, 100 words) and of LibriSpeech (3.5 hours). The
    cap, which binds beyond that, follows common practice: 2,500 states for 10 hours and 6,300 for 100.
    """
    hours = frames / FRAMES_PER_HOUR
    splits = min(6.5 * (hours * num_triphones) ** 0.5, 1000 * hours**0.4)
    return SPEECH_STEPS * num_phones + round(splits), round(3500 * hours**0.75)


def final_size(settings: MlSettings, frames: int, num_phones: int, num_triphones: int) -> tuple[int, int]:
    """Return the states and Gaussians that the settings give, or else that suit the speech."""
    states, gaussians = model_size(frames, num_phones, num_triphones)
    gaussians = settings.gaussians or max(gaussians, settings.states or 0)
    return settings.states or min(states, gaussians // 2), gaussians


def growth_shares(passes: int) -> np.ndarray:
    return np.minimum(np.arange(1, passes + 1) / (GROWING_SHARE * passes), 1.0)


def plan_iterations(
    frames: Mapping[str, int],
    transcripts: Mapping[str, Sequence[int]],
    lexicon: Lexicon,
    settings: MlSettings,
    *,
    flat_start: bool,
) -> tuple[Iteration, ...]:
    """Plan monophones and then each tree; or, when there are alignments to start from, the last tree alone.

    Only the last model sees every utterance: those before it serve just to align.
    """
    total = sum(frames.values())
    variety = len(lexicon.phones), _count_triphones((transcripts[name] for name in frames), lexicon)
    states, gaussians = final_size(settings, total, *variety)
    shortest_first = sorted(frames, key=lambda name: (frames[name], name))
    examples = _phone_examples(shortest_first, transcripts, lexicon)

    def stage(
        name: str, chosen: Sequence[str], size: tuple[int, int], count: int, passes: int
    ) -> list[Iteration]:
        kept = examples.union(chosen)
        utterances = tuple(utterance for utterance in frames if utterance in kept)
        num_frames = sum(frames[utterance] for utterance in utterances)
        growth = growth_shares(count * passes)
        return [
            Iteration(name, utterances, num_frames, None if index else size[0], size[1], tuple(shares))
            for index, shares in enumerate(growth.reshape(count, passes).tolist())
        ]

    def sample(wanted: int, among: Sequence[str]) -> list[str]:
        share = min(wanted / sum(frames[name] for name in among), 1.0)
        return evenly(among, int(np.ceil(len(among) * share)))

    monophones = settings.monophone_iterations, MONOPHONE_PASSES
    triphones = settings.triphone_iterations, settings.passes
    if not settings.trees:
        return tuple(stage("monophones", shortest_first, (0, gaussians), *monophones))
    plan = []
    if flat_start:
        # An even alignment is less wrong on short utterances, but the very shortest are all alike.
        elapsed = np.cumsum([frames[name] for name in shortest_first])
        short = shortest_first[: np.searchsorted(elapsed, max(MONOPHONE_FRAMES, total / 10)) + 1]
        size = 0, min(gaussians, MONOPHONE_GAUSSIANS)
        plan += stage("monophones", sample(MONOPHONE_FRAMES, short), size, *monophones)
        early_frames = min(max(EARLY_TREE_FRAMES, total // 4), total)
        early_states, early_gaussians = model_size(early_frames, *variety)
        size = min(states, early_states), min(gaussians, early_gaussians)
        for _ in range(settings.trees - 1):
            plan += stage("triphones", sample(early_frames, shortest_first), size, *triphones)
    return tuple(plan + stage("triphones", shortest_first, (states, gaussians), *triphones))


def _count_triphones(transcripts: Iterable[Sequence[int]], lexicon: Lexicon) -> int:
    spelling = {lexicon.word_ids[entry.word]: entry.phones for entry in lexicon.pronunciations}
    triphones: set[tuple[str, str, str]] = set()
    for words in transcripts:
        phones = ["", *(phone for word in words for phone in spelling[word]), ""]
        triphones.update(zip(phones, phones[1:], phones[2:], strict=False))
    return len(triphones)


def _phone_examples(
    names: Sequence[str], transcripts: Mapping[str, Sequence[int]], lexicon: Lexicon
) -> set[str]:
    """Return the first few utterances with each phone, so that no subset misses a rare one."""
    phones_of_word: list[set[str]] = [set() for _ in lexicon.words]
    for entry in lexicon.pronunciations:
        phones_of_word[lexicon.word_ids[entry.word]].update(entry.phones)
    examples: dict[str, list[str]] = {phone: [] for phone in lexicon.phones}
    for name in names:
        for phone in set().union(*(phones_of_word[word] for word in transcripts[name])):
            if len(examples[phone]) < EXAMPLES_OF_EACH_PHONE:
                examples[phone].append(name)
    return set().union(*examples.values())
