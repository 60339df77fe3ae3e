"""What each iteration of maximum-likelihood training does, on which utterances, and to what size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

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


def model_size(frames: int) -> tuple[int, int]:
    """Return the states and Gaussians that suit this much speech."""
    gaussians = 3200 * (frames / FRAMES_PER_HOUR) ** 0.75
    return round(gaussians / 7.5), round(gaussians)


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
    states, gaussians = model_size(total)
    gaussians = settings.gaussians or max(gaussians, settings.states or 0)
    states = settings.states or min(states, gaussians // 2)
    shortest_first = sorted(frames, key=lambda name: (frames[name], name))
    examples = _phone_examples(shortest_first, transcripts, lexicon)

    def stage(
        name: str, chosen: Sequence[str], size: tuple[int, int], count: int, passes: int
    ) -> list[Iteration]:
        kept = examples.union(chosen)
        utterances = tuple(utterance for utterance in frames if utterance in kept)
        num_frames = sum(frames[utterance] for utterance in utterances)
        growth = np.minimum(np.arange(1, count * passes + 1) / (GROWING_SHARE * count * passes), 1.0)
        return [
            Iteration(name, utterances, num_frames, None if index else size[0], size[1], tuple(shares))
            for index, shares in enumerate(growth.reshape(count, passes).tolist())
        ]

    def sample(wanted: int, among: Sequence[str]) -> list[str]:
        count = int(np.ceil(len(among) * min(wanted / sum(frames[name] for name in among), 1.0)))
        return [among[index * len(among) // count] for index in range(count)]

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
        early_states, early_gaussians = model_size(early_frames)
        size = min(states, early_states), min(gaussians, early_gaussians)
        for _ in range(settings.trees - 1):
            plan += stage("triphones", sample(early_frames, shortest_first), size, *triphones)
    return tuple(plan + stage("triphones", shortest_first, (states, gaussians), *triphones))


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
