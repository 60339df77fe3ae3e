"""Recognition with any toolkit's model, under an n-gram or a word network, with HTK's forms of output."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from mbrjax.errors import InputError
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.htk.mlf import Label
from mbrjax.formats.htk.network import read_network
from mbrjax.formats.htk.slf_writer import slf_path, write_slf
from mbrjax.formats.htk.system import HtkSystem
from mbrjax.formats.system import SystemFiles
from mbrjax.language.spelling import SILENCE_NAMES
from mbrjax.language.vocabulary import fit_to_lexicon
from mbrjax.lattice.lattice import Lattice, Marks
from mbrjax.lattice.paths import best_path
from mbrjax.recipes.corpus.words import printed_words
from mbrjax.recipes.given.speech import lexicon_of
from mbrjax.recipes.models.decoding import ngram_decoder
from mbrjax.recipes.models.systems import OwnSystem, load_system
from mbrjax.search.decoder import Decoder
from mbrjax.settings.search import SearchSettings

logger = logging.getLogger(__name__)

HVITE_DEFAULTS = SearchSettings(lm_weight=1.0, word_penalty=0.0, beam=float("inf"), max_active=100_000)


class Recognition:
    """`changes` are search settings that replace the model's, or HVite's for an HTK model and a network."""

    def __init__(
        self,
        model: Path,
        files: SystemFiles,
        *,
        lm: Path | None,
        network: Path | None,
        changes: dict[str, Any],
        graph_cache: Path | None = None,
    ) -> None:
        self.system = system = load_system(model, files)
        own = system.recogniser if isinstance(system, OwnSystem) else None
        lexicon, search = lexicon_of(system, files), own.search if own else SearchSettings()
        if network:
            if isinstance(system, HtkSystem) and system.dictionary:
                lexicon, search = system.dictionary, HVITE_DEFAULTS
            grammar = read_network(network, lexicon.word_ids)
            self.decoder = Decoder(system.model.hmms, lexicon, grammar, replace(search, **changes))
        else:
            if (ngrams := read_arpa(lm) if lm else own.lm if own else None) is None:
                raise InputError(f"{model}: give an ARPA file with --lm, or a word network with --grammar")
            if lm or files.lexicon:
                if lexicon.silence is not None:  # it takes the place of sentence marks
                    entries = (
                        each for each in lexicon.pronunciations if each.word.lower() not in SILENCE_NAMES
                    )
                    lexicon = replace(lexicon, pronunciations=tuple(entries))
                ngrams, notes = fit_to_lexicon(ngrams, lexicon, source=str(lm or model))
                for note in notes:
                    logger.warning("%s", note)
            self.decoder = ngram_decoder(
                system.model.hmms, lexicon, ngrams, replace(search, **changes), graph_cache
            )
        self.lexicon, self.search = lexicon, self.decoder.settings

    def labels(self, lattice: Lattice, period: float) -> list[Label]:
        """Return the best path's printed words. As in HVite, a score is in the acoustic model's units."""
        path = best_path(lattice, 1 / self.search.lm_weight, self.search.word_penalty)
        scores = path.acoustic + self.search.lm_weight * (
            path.lm + path.pronunciation - self.search.word_penalty
        )
        times = (path.node_frame * period).tolist()
        return [
            Label(name, times[arc], times[arc + 1], float(scores[arc]))
            for arc, word in enumerate(path.word.tolist())
            for name in printed_words(self.lexicon, [word])
        ]

    def write_lattice(self, folder: Path, name: str, lattice: Lattice, period: float) -> None:
        write_slf(
            slf_path(folder, name),
            name,
            lattice,
            self.lexicon.words,
            acoustic_scale=1 / self.search.lm_weight,
            word_penalty=self.search.word_penalty,
            period=period,
            name_phones=self._name_phones,
        )

    def _name_phones(self, marks: Marks) -> list[str]:
        if isinstance(self.system, HtkSystem):
            return [self.system.htk.hmm_names[hmm] for hmm in marks.hmm]
        return [self.system.model.hmms.phones.names[phone] for phone in marks.phone]
