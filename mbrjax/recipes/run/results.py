"""The keys of results.json that come of scoring hypotheses and of running stages."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.native import FORMAT_VERSION
from mbrjax.recipes.work.stages import Stages
from mbrjax.scoring.significance import paired_interval
from mbrjax.scoring.wer import ErrorCounts, aligned_words, count_errors, trades_for_deletions

Words = Mapping[str, Sequence[str]]  # by utterance id
HYPOTHESES = "hyp.txt"
CONFUSIONS = 15


def score_systems(
    utterances: Sequence[Utterance], references: Words, systems: Mapping[str, Words]
) -> dict[str, Any]:
    """Return the keys `systems`, `speakers` and `confusions`, and the `change` from ML to MBR."""
    errors = {
        name: [count_errors(references[each.id], words[each.id]) for each in utterances]
        for name, words in systems.items()
    }
    results: dict[str, Any] = {
        "systems": {
            name: sum(counts, ErrorCounts()).as_dict() | {"hypotheses": f"{name}/{HYPOTHESES}"}
            for name, counts in errors.items()
        }
    }
    if {"ml", "mbr"} <= errors.keys():
        interval = paired_interval(errors["ml"], errors["mbr"])
        bounds = [round(interval.low, 2), round(interval.high, 2)]
        results["change"] = {"wer": round(interval.change, 2), "interval": bounds}
    results["speakers"] = _by_speaker(utterances, errors)
    results["confusions"] = {name: _confusions(references, words) for name, words in systems.items()}
    return results


def deletion_notes(systems: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Say so if MBR training has traded errors for deletions. Only tuning can stop that in time."""
    if not {"ml", "mbr"} <= systems.keys():
        return []
    names = [field.name for field in fields(ErrorCounts)]
    ml, mbr = (ErrorCounts(*(systems[system][name] for name in names)) for system in ("ml", "mbr"))
    note = (
        f"MBR training traded errors for deletions, which rose from {ml.deletions} to {mbr.deletions}. "
        "Lower mbr.iterations or search.word_penalty, or leave them to be tuned."
    )
    return [note] if trades_for_deletions(ml, mbr) else []


def stage_results(stages: Stages) -> dict[str, Any]:
    """Return the keys `version`, `skipped`, `seconds` and `cpu_seconds`, and any `from_other_code`."""
    skipped = {reason: len(ids) for reason, ids in stages.skipped().items()} | stages.unnamed
    seconds = {clock: stages.seconds(clock) for clock in ("seconds", "cpu_seconds")}
    reused = {"from_other_code": sorted(stages.from_other_code)} if stages.from_other_code else {}
    return {"version": FORMAT_VERSION, "skipped": skipped} | seconds | reused


def _by_speaker(utterances: Sequence[Utterance], errors: Mapping[str, list[ErrorCounts]]) -> dict[str, Any]:
    speakers: dict[str, dict[str, float]] = defaultdict(dict)
    for name, counts in errors.items():
        totals: dict[str, ErrorCounts] = defaultdict(ErrorCounts)
        for utterance, own in zip(utterances, counts, strict=True):
            totals[utterance.speaker] += own
        for speaker, total in sorted(totals.items()):
            speakers[speaker] |= {"words": total.words, name: round(total.wer, 2)}
    return dict(speakers)


def _confusions(references: Words, hypotheses: Words) -> list[list[Any]]:
    pairs = Counter(
        (said, recognised)
        for name, reference in references.items()
        for said, recognised in aligned_words(reference, hypotheses[name])
        if said != recognised
    )
    return [[*pair, count] for pair, count in pairs.most_common(CONFUSIONS)]
