"""Train the ML and MBR systems, first choosing on held-out speakers whatever the settings leave open."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mbrjax.acoustic.gmm import Gmm
from mbrjax.formats.native import Archive, read_value, write_value
from mbrjax.language.ngram import NgramModel, without_unknown
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.held_out import Split, has_seen, split_speakers
from mbrjax.recipes.models import tuning
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.recipes.run.normalise import normalise
from mbrjax.recipes.run.pipeline import LM_ORDER, Pipeline, Speech, Trained
from mbrjax.recipes.run.retraining import train_model
from mbrjax.recipes.training.mbr import MbrTraining
from mbrjax.recipes.work.config import Config
from mbrjax.recipes.work.stages import Skipped, Stage
from mbrjax.settings.search import SearchSettings

MAX_FOLDED_SHARE = 0.2  # if more was held out, the final system gets a tree and lattices of its own

logger = logging.getLogger(__name__)


@dataclass
class Outcome:
    """The systems by name, and the keys of results.json that tell how they came about."""

    systems: dict[str, Recogniser] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=lambda: {"risk": [], "notes": []})


def train_systems(pipeline: Pipeline, speech: Speech, lm: NgramModel | None, config: Config) -> Outcome:
    """Return the system `ml` and, unless `mbr.iterations` is 0, `mbr`. With no LM, one is estimated."""
    config = replace(config, search=expected_search(config.search, config))
    outcome, iterations = Outcome(), config.mbr.iterations
    trial = None
    if iterations is None or config.tuning.lm_weight or config.tuning.word_penalty:
        if split := split_speakers(speech.utterances, config.tuning):
            trial = _TrialSystem(pipeline, speech, split, lm, config)
        else:
            outcome.results["notes"].append(
                "There are too few utterances to hold any out, so nothing was tuned."
            )
    ml_search = mbr_search = trial.trials[0].search if trial else config.search
    if trial and iterations is None:
        iterations, mbr_search = trial.choose_iterations()

    # Learning transforms or a network again changes the features, and so the tree.
    can_fold = not (config.transforms.is_used or config.bottleneck.is_used)
    folded = trial if trial and can_fold and trial.split.share <= MAX_FOLDED_SHARE else None
    ml, speech, first_pass = train_model(pipeline, speech, config, start=folded.ml if folded else None)
    lm = lm or without_unknown(pipeline.language_model(speech.utterances))
    outcome.systems["ml"] = recogniser = Recogniser(
        speech.front_end, ml.model, pipeline.lexicon, lm, ml_search, first_pass
    )
    if iterations:
        if config.mbr.criterion == "fd":
            lattices = []
        elif folded and folded.lattices:
            lattices = [
                folded.lattices,
                make_lattices(pipeline, ml, speech.only(folded.split.held), config, speech),
            ]
        else:
            lattices = [make_lattices(pipeline, ml, speech, config)]
        state = _training(pipeline, ml, speech, lattices, config).train(iterations)
        outcome.systems["mbr"] = replace(
            recogniser, model=replace(ml.model, gmm=state.gmm), search=mbr_search
        )
        outcome.results["risk"] = list(state.risk)
        outcome.results["examples"] = {"features": speech.features_key, "lattices": [s.key for s in lattices]}
    elif config.mbr.iterations is None:
        outcome.systems["mbr"] = recogniser
        outcome.results["risk"] = trial.risk[:1] if trial else []
        outcome.results["notes"].append(
            "MBR training showed no gain on held-out speech, so the mbr system is the ML one. "
            "Set mbr.iterations to train regardless."
        )
    outcome.results["iterations"] = iterations or 0
    if trial:
        outcome.results["held_out"] = trial.as_dict()
    return outcome


def expected_search(search: SearchSettings, config: Config) -> SearchSettings:
    """Suit a cepstral system's LM weight to bottleneck features, unless the user has given one."""
    if not (config.bottleneck.is_used and config.tuning.lm_weight):
        return search
    return replace(search, lm_weight=round(config.bottleneck.lm_weight_factor * search.lm_weight, 1))


def make_lattices(
    pipeline: Pipeline, ml: Trained, speech: Speech, config: Config, text: Speech | None = None
) -> Stage:
    return pipeline.lattices(ml, speech, config.lattices, numerators=config.mbr.error == "amsnfe", text=text)


def _training(
    pipeline: Pipeline, ml: Trained, speech: Speech, lattices: list[Stage], config: Config
) -> MbrTraining:
    if config.mbr.criterion == "fd":
        return pipeline.fd(ml, speech, config.mbr, config.fd)
    if config.fd.before:
        gmm = pipeline.fd(ml, speech, config.mbr, config.fd).train(config.fd.before).gmm
        ml = replace(ml, model=replace(ml.model, gmm=gmm))
    return pipeline.mbr(ml, speech, lattices, config.mbr)


class _TrialSystem:
    """A system that has seen neither the speech nor the text that is held out, and its errors on them."""

    def __init__(
        self, pipeline: Pipeline, speech: Speech, split: Split, lm: NgramModel | None, config: Config
    ) -> None:
        self.pipeline, self.split, self.config = pipeline, split, config
        logger.info("holding out %d of %d utterances to tune on", len(split.held), len(speech.utterances))
        self.own_lm = lm is None or has_seen(lm, split)
        if lm is None or self.own_lm:
            lm = pipeline.language_model(split.kept, min(lm.order, LM_ORDER) if lm else LM_ORDER)
        lm = without_unknown(lm)  # or it may swallow one odd speaker, whose deletions then decide everything
        self.ml, self.kept, first_pass = train_model(pipeline, speech.only(split.kept), config)
        self.recogniser = Recogniser(
            self.kept.front_end, self.ml.model, pipeline.lexicon, lm, config.search, first_pass
        )
        self.held = normalise(pipeline, self.recogniser, speech.only(split.scored))
        self.decoded = pipeline.decode(self.recogniser, self.held, "held-out decoding")
        self.trials = [self._try(self.decoded)]
        self.lattices: Stage | None = None
        self.risk: list[float] = []
        self.check: tuning.Trial | None = None

    def choose_iterations(self) -> tuple[int, SearchSettings]:
        """Train while the held-out errors fall, and then decode anew to see that the gain is real."""
        if not self.decoded:  # no lattice could show a gain
            return 0, self.trials[0].search
        if self.config.mbr.criterion != "fd":
            self.lattices = make_lattices(self.pipeline, self.ml, self.kept, self.config)
        lattices = [self.lattices] if self.lattices else []
        training = _training(self.pipeline, self.ml, self.kept, lattices, self.config)
        rescorer = Rescorer(self.decoded, self.held.features, self.ml.model.gmm)
        while len(self.trials) <= self.config.tuning.max_iterations and not tuning.should_stop(self.trials):
            state = training.train(len(self.trials))
            self.risk = list(state.risk)
            self.trials.append(self._try(self.decoded, rescorer, state.gmm))
        ml = self.trials[0]
        if best := tuning.best_iteration(self.trials):
            model = replace(self.ml.model, gmm=training.train(best).gmm)
            decoded = self.pipeline.decode(
                replace(self.recogniser, model=model), self.held, "held-out decoding"
            )
            self.check = self._try(decoded)
            if tuning.is_better(ml, self.check):
                return best, self.check.search
        return 0, ml.search

    def _try(
        self, lattices: Archive[Lattice], rescorer: Rescorer | None = None, gmm: Gmm | None = None
    ) -> tuning.Trial:
        grid = tuning.WeightSearch(
            self.split.scored, self.pipeline.lexicon, self.config.search, self.config.tuning
        )

        def build(folder: Path, skipped: Skipped) -> None:
            trial = grid.best(rescorer.rescore(gmm) if rescorer and gmm else lattices)
            write_value(folder / "trial.mbrjax", "trial", trial)

        inputs = lattices.path.parent.name, [each.words for each in grid.utterances], grid.settings, gmm
        stage = self.pipeline.stages.run("tuning", inputs, build, announce=False)
        trial = read_value(stage.folder / "trial.mbrjax", "trial", tuning.Trial)
        search, wer = trial.search, trial.counts.wer
        logger.info(
            "  held-out WER %.2f, at LM weight %g and word penalty %g",
            wer,
            search.lm_weight,
            search.word_penalty,
        )
        return trial

    def as_dict(self) -> dict[str, Any]:
        counts = [trial.counts.as_dict() for trial in self.trials]
        return {
            "speakers": sorted({utterance.speaker for utterance in self.split.held}),
            "words": counts[0]["words"],
            "lm": "estimated without their text" if self.own_lm else "as supplied",
            **{
                key: [own[key] for own in counts]
                for key in ("wer", "substitutions", "deletions", "insertions")
            },
            "risk": self.risk,
            "decoded_wer": self.check and round(self.check.counts.wer, 2),
        }
