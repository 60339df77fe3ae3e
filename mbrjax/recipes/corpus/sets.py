"""A corpus's training and test sets: read, told apart, or split from one."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mbrjax.formats.corpora import layout
from mbrjax.formats.corpora.utterance import Findings, Utterance

TEST_SHARE = 0.1


def read_sets(root: Path, findings: Findings, allow_pipes: bool) -> tuple[list[Utterance], list[Utterance]]:
    """Return the training and test sets, which share no id."""
    train: list[Utterance] = []
    test: list[Utterance] = []
    with findings.collecting():
        paths = layout.find_sets(root)
        findings.warn_of(f"{root}: in neither the training set nor the test set, so not used", paths.unused)
        if paths.test and "test" not in paths.test.name.lower():
            findings.warnings.append(f"{root}: nothing is named 'test', so {paths.test.name!r} is tested on")
        if paths.train:
            with findings.collecting():
                train = layout.read_set(paths.train, root, findings, allow_pipes, without=paths.test)
        if paths.test:
            test = layout.read_set(paths.test, root, findings, allow_pipes)
        if test and not paths.train:
            findings.errors.append(f"{root}: has a test set, {paths.test}, but no training set")
    tested, test_ids = {each.audio for each in test}, {each.id for each in test}
    findings.warn_of("test audio that is also trained on", [u.id for u in train if u.audio in tested])
    shared, prefix = [each.id for each in train if each.id in test_ids], "train-"
    while shared and any(key.startswith(prefix) for key in test_ids):
        prefix += "train-"
    findings.warn_of(f"training ids now begin with {prefix!r}, since the test set has some of them", shared)
    return [_prefixed(each, prefix) for each in train] if shared else train, test


def _prefixed(utterance: Utterance, prefix: str) -> Utterance:
    key = prefix + utterance.id
    return replace(utterance, id=key, speaker=key if utterance.speaker == utterance.id else utterance.speaker)


def split_off_test(
    utterances: Sequence[Utterance], findings: Findings
) -> tuple[list[Utterance], list[Utterance]]:
    """Set aside whole speakers with about `TEST_SHARE` of the utterances; of a lone one, utterances."""
    is_lone = len({each.speaker for each in utterances}) == 1
    groups = [each.id if is_lone else each.speaker for each in utterances]
    sizes, wanted = Counter(groups), TEST_SHARE * len(utterances)
    shuffled, held = sorted(sizes, key=lambda group: hashlib.sha256(repr(group).encode()).digest()), set()
    for group in shuffled:
        if sizes[group] < 2 * wanted:  # taking it brings the total nearer
            held.add(group)
            wanted -= sizes[group]
    held = held or set(sorted(shuffled, key=sizes.__getitem__)[: min(len(sizes) - 1, 1)])
    what = "utterances of the only speaker" if is_lone else "speakers"
    findings.warn_of(f"there is no test set to use, so one is made of these {what}", sorted(held))
    pairs = list(zip(utterances, groups, strict=True))
    kept = [each for each, group in pairs if group not in held]
    return kept, [each for each, group in pairs if group in held]
