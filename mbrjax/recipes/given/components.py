"""The models that a recogniser mixes or chooses among for each speaker, and their file in its folder."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, repeat
from pathlib import Path

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.errors import InputError
from mbrjax.estimate.interpolation import fit_weights, interpolate_gmms, select_model
from mbrjax.estimate.reduction import reduce_gmm
from mbrjax.formats.native import read_value, write_value
from mbrjax.formats.native_claims import have_same_states
from mbrjax.parallel import thread_map
from mbrjax.recipes.given.speech import Heard
from mbrjax.recipes.models.decoding import decode_frames, decoded_path
from mbrjax.search.decoder import Decoder
from mbrjax.settings.interpolation import ReductionSettings

FILE_NAME = "components.mbrjax"

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Components:
    names: tuple[str, ...]
    gmms: tuple[Gmm, ...]
    backgrounds: tuple[Gmm, ...] = ()  # with these one model is selected, and there is no first pass
    reduction: ReductionSettings | None = None  # of each speaker's mixture, to the first pass's size

    def speaker_gmm(self, decoder: Decoder, first: Gmm, utterances: Sequence[np.ndarray]) -> Gmm:
        """Return the GMM for one speaker's features, whose weights fit what `first` recognises in them."""
        if self.backgrounds:
            chosen = select_model(self.backgrounds, utterances)
            logger.info("selected %s", self.names[chosen])
            return self.gmms[chosen]
        lattices = thread_map(lambda features: decode_frames(decoder, first, features), utterances)
        aligned = [
            (features, decoded_path(lattice, decoder.settings).frame_states())
            for features, lattice in zip(utterances, lattices, strict=True)
            if lattice
        ]
        weights = fit_weights(self.gmms, aligned)
        logger.info("weights: %s", ", ".join(map("{} {:.2f}".format, self.names, weights)))
        gmm = interpolate_gmms(self.gmms, weights)
        return reduce_gmm(gmm, first.sizes, self.reduction) if self.reduction else gmm


def save_components(folder: Path, components: Components) -> None:
    write_value(folder / FILE_NAME, "components", components)


def fit_to_speakers(
    folder: Path, decoder: Decoder, first: Gmm, inputs: Iterable[tuple[Heard, np.ndarray]]
) -> Iterator[tuple[Heard, Gmm, np.ndarray]]:
    """Give each utterance its speaker's GMM. A speaker's utterances come together."""
    components = read_value(folder / FILE_NAME, "components", Components)
    if not have_same_states(first, *components.gmms):
        raise InputError(f"{folder / FILE_NAME}: its models are not of this recogniser's states")
    for _, group in groupby(inputs, lambda entry: entry[0].speaker):
        heard, utterances = zip(*group, strict=True)
        gmm = components.speaker_gmm(decoder, first, utterances)
        yield from zip(heard, repeat(gmm), utterances)
