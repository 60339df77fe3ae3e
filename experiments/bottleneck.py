"""Bottleneck features (Fraga da Silva 2014, Tables 5.1 to 5.5): what does a network add to the cepstra?

The network learns true labels, and never sees the held-out speakers, who choose the search weights.
`--bottleneck.network` adds another corpus's network, as it is and retrained.
"""

from dataclasses import asdict, replace
from typing import Any

from _common import Experiment, compare, make_parser, open_experiment
from _network import TUNING_BEAM, Setting
from unsupervised import self_training, split_corpus

from mbrjax.features.bottleneck import Bottleneck
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.system import ViewedMapping
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.bottleneck import band_energies, foreign_bottleneck, learn_bottleneck, with_bottleneck
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.run.retraining import frame_states, retrain
from mbrjax.recipes.work.stages import fingerprint
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.ml import MlSettings
from mbrjax.settings.search import SearchSettings

WEIGHT_FACTOR = 1.5  # from the cepstral LM weight to the centre of the search for the new one


def tandem_system(setting: Setting, speech: Speech, settings: MlSettings) -> Recogniser:
    """Train a GMM on these features from the cepstral model's alignments, as `run` does."""
    _, state = retrain(
        setting.experiment.pipeline, speech, setting.ml, setting.alignments, settings, sat=False
    )
    assert state.ml.model
    return replace(setting.experiment.ml, front_end=speech.front_end, model=state.ml.model)


def choose_search(setting: Setting, speech: Speech) -> SearchSettings:
    """Tune a quickly trained GMM that has not heard the held-out speakers."""
    config = setting.experiment.config
    kept = replace(speech.only(setting.kept), features_key=fingerprint(speech.features_key, "kept"))
    search = replace(config.search, lm_weight=WEIGHT_FACTOR * config.search.lm_weight, beam=TUNING_BEAM)
    quick = tandem_system(setting, kept, replace(config.ml, triphone_iterations=1))
    trial = replace(quick, lm=setting.held_out_lm, search=search)
    lattices = setting.experiment.pipeline.decode(trial, speech.only(setting.held), "held-out decoding")
    return replace(setting.tune(lattices, lattices.path.parent.name, search).search, beam=config.search.beam)


def networks(setting: Setting, automatic: bool) -> dict[str, Bottleneck]:
    experiment = setting.experiment
    pipeline, settings = experiment.pipeline, experiment.config.bottleneck
    found = {"true labels": setting.true_network()}
    if automatic:
        training = self_training(experiment, split_corpus(experiment))
        *_, last = training.rounds(experiment.config.unsupervised)
        states = ViewedMapping(
            last.labels, lambda _, own: training.units.states(last.trained.model.hmms, own.best)
        )
        bands = setting.bands.only(setting.kept)
        found["automatic labels"] = learn_bottleneck(pipeline, bands, last.trained, states, settings)
    if foreign := foreign_bottleneck(settings, experiment.train.front_end.settings):
        bands = band_energies(pipeline, experiment.train, FrontEnd(foreign.bands)).only(setting.kept)
        for name, again in (("foreign", False), ("foreign, retrained", True)):
            own, true = replace(settings, retrain=again), frame_states(setting.alignments)
            found[name] = learn_bottleneck(pipeline, bands, setting.ml, true, own, foreign)
    return found


def test_errors(experiment: Experiment, system: Recogniser, test: Speech) -> list[ErrorCounts]:
    return experiment.errors(system, test, experiment.pipeline.decode(system, test, "test decoding"))


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--automatic", action="store_true", help="add a network on unsupervised.py's labels")
    args = parser.parse_args()
    with open_experiment(args) as experiment:
        setting, pipeline, search = Setting(experiment), experiment.pipeline, None
        baseline = test_errors(experiment, experiment.ml, experiment.test)
        systems: dict[str, dict[str, Any]] = {"cepstra": compare(baseline, baseline)}
        for name, network in networks(setting, args.automatic).items():
            speech, test = (
                with_bottleneck(pipeline, own, network) for own in (experiment.train, experiment.test)
            )
            search = search or choose_search(setting, speech)
            system = replace(tandem_system(setting, speech, experiment.config.ml), search=search)
            systems[name] = compare(baseline, test_errors(experiment, system, test)) | {
                "search": asdict(search)
            }
        accuracy = setting.accuracy(setting.true_network().classifier)
        experiment.report(systems, "Bottleneck features, against cepstra alone", frame_accuracy=accuracy)


if __name__ == "__main__":
    main()
