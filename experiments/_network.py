"""The frame classifier that the hybrid and bottleneck experiments share, and the speakers kept from it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from _common import Experiment

from mbrjax.features.bottleneck import Bottleneck
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.network import Classifier, classify
from mbrjax.formats.native import read_value, write_value
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.held_out import split_speakers
from mbrjax.recipes.models.tuning import Trial, WeightSearch
from mbrjax.recipes.run.bottleneck import band_energies, band_settings, learn_bottleneck
from mbrjax.recipes.run.retraining import frame_states
from mbrjax.recipes.work.stages import Skipped
from mbrjax.settings.search import SearchSettings

HELD_OUT_SHARE = 0.09
TUNING_BEAM = 11.0


class Setting:
    """The ML model's alignments, the band energies, and a language model without the held-out text."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, pipeline, config = experiment, experiment.pipeline, experiment.config
        split = split_speakers(experiment.corpus.train, replace(config.tuning, share=HELD_OUT_SHARE))
        assert split, "the corpus is too small to hold speech out"
        self.kept, self.held = split.kept, split.scored
        self.held_out_lm = pipeline.language_model(self.kept, 2)
        self.ml = pipeline.ml(experiment.train, config.ml)
        self.alignments = pipeline.align(self.ml.model, experiment.train)
        self.inputs = FrontEnd(band_settings(experiment.train.front_end.settings, config.bottleneck.bands))
        self.bands = band_energies(pipeline, experiment.train, self.inputs)

    def true_network(self) -> Bottleneck:
        states, settings = frame_states(self.alignments), self.experiment.config.bottleneck
        return learn_bottleneck(
            self.experiment.pipeline, self.bands.only(self.kept), self.ml, states, settings
        )

    def accuracy(self, classifier: Classifier) -> float:
        """Return the percentage of held-out frames that get the state of the ML model's alignment."""
        right = [
            classify(Classifier.logits, classifier, self.bands.features[each.id]).argmax(1)
            == self.alignments[each.id].frame_states()
            for each in self.held
            if each.id in self.alignments
        ]
        return round(100 * float(np.concatenate(right).mean()), 2)

    def tune(self, lattices: Mapping[str, Lattice], key: str, search: SearchSettings) -> Trial:
        """Choose the LM weight and word penalty, about those of `search`, on held-out lattices."""
        experiment = self.experiment

        def build(folder: Path, skipped: Skipped) -> None:
            pooled = [replace(each, speaker="") for each in self.held]  # a guessed centre needs no defending
            grid = WeightSearch(pooled, experiment.corpus.lexicon, search, experiment.config.tuning)
            write_value(folder / "trial.mbrjax", "trial", grid.best(lattices))

        stage = experiment.pipeline.stages.run("tuning", (key, search, experiment.config.tuning), build)
        return read_value(stage.folder / "trial.mbrjax", "trial", Trial)
