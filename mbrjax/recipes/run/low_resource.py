"""The systems of a run that has untranscribed speech: `seed`, then `ml` on all the speech, and `mbr`."""

from dataclasses import replace

from mbrjax.errors import InputError
from mbrjax.formats.system import ViewedMapping
from mbrjax.language.ngram import NgramModel
from mbrjax.recipes.run.bottleneck import add_bottleneck
from mbrjax.recipes.run.pipeline import Pipeline, Speech
from mbrjax.recipes.run.selection import Outcome, expected_search, make_lattices, train_systems
from mbrjax.recipes.run.unsupervised import SelfTraining
from mbrjax.recipes.work.config import Config
from mbrjax.settings.bottleneck import BottleneckSettings

SEED = "seed"


def check_settings(config: Config) -> None:
    if config.transforms.is_used:
        raise InputError("--untranscribed does not work with transforms.vtln, .projection or .sat")
    if config.mbr.criterion == "fd" or config.fd.before:
        raise InputError("--untranscribed does not work with frame discrimination")


def train_low_resource(
    pipeline: Pipeline, transcribed: Speech, pool: Speech, lm: NgramModel | None, config: Config
) -> Outcome:
    """The search weights are chosen on the seed system. MBR training, if asked for, needs transcripts."""
    plain = replace(config, mbr=replace(config.mbr, iterations=0), bottleneck=BottleneckSettings())
    outcome = train_systems(pipeline, transcribed, lm, plain)
    seed, results = outcome.systems["ml"], outcome.results
    training = SelfTraining(pipeline, seed, transcribed, pool, config.ml)
    rounds = list(training.rounds(config.unsupervised))
    results["rounds"] = [each.summary for each in rounds]

    ml, labels, speech = rounds[-1].trained, rounds[-1].labels, training.speech
    if config.bottleneck.is_used:
        hmms = ml.model.hmms
        states = ViewedMapping(labels, lambda _, own: training.units.states(hmms, own.best))
        speech = add_bottleneck(pipeline, speech, ml, states, config.bottleneck)
        ml = training.train(speech, labels, config.unsupervised.passes)
    final = replace(
        seed, front_end=speech.front_end, model=ml.model, search=expected_search(seed.search, config)
    )
    outcome.systems = {SEED: seed, "ml": final}

    if iterations := config.mbr.iterations:
        own = speech.only(transcribed.utterances)
        state = pipeline.mbr(ml, own, [make_lattices(pipeline, ml, own, config)], config.mbr).train(
            iterations
        )
        outcome.systems["mbr"] = replace(final, model=replace(ml.model, gmm=state.gmm))
        results |= {"risk": list(state.risk), "iterations": iterations}
    elif iterations is None:
        outcome.systems["mbr"] = final
        results["notes"].append(
            "The mbr system is the ML one. Set mbr.iterations for MBR training on the transcribed speech."
        )
    return outcome
