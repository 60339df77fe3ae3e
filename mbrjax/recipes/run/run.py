"""The whole recipe: from a corpus to recognisers, their error rates and a report."""

import shutil
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import typical_speaker
from mbrjax.formats.files import atomic_write
from mbrjax.formats.native import write_json
from mbrjax.formats.text import write_table
from mbrjax.recipes.corpus.corpus import Corpus
from mbrjax.recipes.corpus.words import reference_words
from mbrjax.recipes.models.decoding import UnknownShare, best_words, decoded_path
from mbrjax.recipes.models.recogniser import Recogniser, save_recogniser
from mbrjax.recipes.run.bottleneck import foreign_bottleneck
from mbrjax.recipes.run.low_resource import SEED, check_settings, train_low_resource
from mbrjax.recipes.run.normalise import normalise, remember
from mbrjax.recipes.run.pipeline import Pipeline
from mbrjax.recipes.run.report import format_report
from mbrjax.recipes.run.results import HYPOTHESES, Words, deletion_notes, score_systems, stage_results
from mbrjax.recipes.run.selection import train_systems
from mbrjax.recipes.run.speakers import AdaptedSystem, describe_speakers, make_adapter, save_adaptation
from mbrjax.recipes.work.config import Config, format_config
from mbrjax.recipes.work.ownership import atomic_entries
from mbrjax.recipes.work.stages import Stages

SYSTEMS = (SEED, "ml", "mbr", "adapted")
SMALL_VOCABULARY = 1000  # with fewer words a wide beam costs little, and the usual one loses paths


def run_recipe(
    corpus: Corpus, config: Config, stages: Stages, out: Path, *, title: str, notes: Sequence[str] = ()
) -> dict[str, Any]:
    """Train, decode and score. Write each system's folder, results.json and report.html into `out`."""
    front_end = FrontEnd(
        replace(config.features, sample_rate=config.features.sample_rate or corpus.sample_rate)
    )
    foreign_bottleneck(config.bottleneck, front_end.settings)  # so that a misfit shows before any training
    if corpus.untranscribed:
        check_settings(config)
    if config.tuning.beam and len(corpus.lexicon.words) < SMALL_VOCABULARY:
        wide = replace(config.search, beam=2 * config.search.beam)
        config = replace(config, search=wide, tuning=replace(config.tuning, beam=False))
    pipeline = Pipeline(stages, corpus.lexicon, config.data)
    train = pipeline.features(corpus.train, front_end, may_skip=True)
    plain = pipeline.features(corpus.test, front_end, "test features", may_skip=True)
    corpus = replace(corpus, train=train.utterances, test=plain.utterances)
    if corpus.untranscribed:
        pool = pipeline.features(corpus.untranscribed, front_end, "untranscribed features", may_skip=True)
        outcome = train_low_resource(pipeline, train, pool, corpus.lm, config)
    else:
        outcome = train_systems(pipeline, train, corpus.lm, config)
    test = normalise(pipeline, outcome.systems["ml"], plain)

    hypotheses: dict[str, Words] = {}
    for name, recogniser in outcome.systems.items():
        lattices = pipeline.decode(recogniser, plain if name == SEED else test, "test decoding")
        hypotheses[name] = {
            each: best_words(recogniser, lattices[each]) if each in lattices else [] for each in test.ids
        }
    unknown = UnknownShare(corpus.lexicon)  # of the last system
    for each in corpus.test:
        if each.id in lattices:
            unknown.add(each.speaker, decoded_path(lattices[each.id], recogniser.search))
    adapted = None
    if config.adapt.method != "none":  # on top of the last system, whose lattices are the first pass
        adapted = AdaptedSystem.of(make_adapter(recogniser, config.adapt), stages, test, lattices)
        outcome.systems["adapted"], hypotheses["adapted"] = remember(recogniser, test), adapted.hypotheses
    references = {each.id: reference_words(corpus.lexicon, each.words or ()) for each in corpus.test}
    results = score_systems(corpus.test, references, hypotheses) | outcome.results | stage_results(stages)
    for reason, ids in corpus.skipped.items():
        results["skipped"][reason] = results["skipped"].get(reason, 0) + len(ids)
    results["notes"] = [*notes, *results["notes"], *deletion_notes(results["systems"]), *unknown.notes()]
    results["notes"] += [
        f"The folder {system}/ is an earlier run's, and no part of these results."
        for system in SYSTEMS
        if system not in outcome.systems and (out / system).is_dir()
    ]
    if adapted:
        results["adaptation"] = describe_speakers(adapted.transforms)
        results["systems"]["adapted"] |= {"of": name, "oracle": config.adapt.confidence == "ideal"}
    results["models"] = {name: _describe(recogniser) for name, recogniser in outcome.systems.items()}
    if not stages.hosts.is_first:
        return results

    prior = typical_speaker(train.moments.values())  # so that a lone short file is normalised well
    with atomic_entries(out) as new:
        for name, recogniser in outcome.systems.items():
            deployed = replace(recogniser.front_end, prior=prior)
            speakers = adapted if name == "adapted" else None
            _write_system(
                new / name, out / name, replace(recogniser, front_end=deployed), hypotheses[name], speakers
            )
        write_table(new / "ref.txt", references)
        for name, text in (
            ("config.toml", format_config(config)),
            ("report.html", format_report(results, title)),
        ):
            with atomic_write(new / name, "w") as file:
                file.write(text)
        write_json(new / "results.json", results)
    return results


def _describe(recogniser: Recogniser) -> dict[str, Any]:
    gmm = recogniser.model.gmm
    return {"states": gmm.num_states, "gaussians": gmm.num_gaussians, "search": asdict(recogniser.search)}


def _write_system(
    new: Path, old: Path, recogniser: Recogniser, hypotheses: Words, adapted: AdaptedSystem | None
) -> None:
    """Make the folder that replaces `old`, with copies of whatever the user has put in that."""
    if old.is_dir():
        try:
            shutil.copytree(old, new, symlinks=True)
        except shutil.Error as error:  # which lists every file that failed
            raise InputError(f"{old}: cannot copy it: {error.args[0][0][2]}") from None
    save_recogniser(new, recogniser)
    if adapted:
        save_adaptation(new, adapted.adaptation, adapted.transforms)
    write_table(new / HYPOTHESES, hypotheses)
