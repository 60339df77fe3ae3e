"""A small file of each kind that we store, and what a command would do with it."""

import json
import zlib
from dataclasses import replace

import numpy as np

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.features import open_features
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.formats.native import Archive, write_value
from mbrjax.formats.native_record import ALIGNMENT, LENGTH, encode_record
from mbrjax.formats.transforms import open_transforms
from mbrjax.language.ngram import to_grammar
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import best_path
from mbrjax.recipes.models.recogniser import Recogniser, load_recogniser, save_recogniser
from mbrjax.recipes.models.systems import load_system
from mbrjax.search.aligner import Aligner
from mbrjax.settings.features import FeatureSettings
from mbrjax.settings.search import SearchSettings
from tests.support.kaldi import LEXICON, ToyKaldi
from tests.support.samples import ARPA, target


def _record_target(path, kind, value, read):
    """Damage the record and not its checksum, as a faulty writer would."""
    write_value(path, kind, value)
    record = encode_record(value)
    end = LENGTH.size + LENGTH.unpack_from(record)[0]

    def encode(content):
        header, _, arrays = content.partition(b"\n")
        start, head = f"mbrjax {kind} 1\n".encode(), LENGTH.pack(len(header)) + header
        record = head + bytes(-len(head) % ALIGNMENT) + arrays
        index = json.dumps([(kind, len(start), len(record), zlib.crc32(record))]).encode()
        return start + record + index + LENGTH.pack(len(start + record))

    content = record[LENGTH.size : end] + b"\n" + record[end + -end % ALIGNMENT :]
    return replace(target(path, read), content=content, encode=encode)


def own_targets(folder):
    toy = ToyKaldi(folder / "kaldi", positions=False)
    (features, lattices, _), model = toy.utterances(1), folder / "model"
    kaldi = KaldiSystem(toy.path)
    lattice = toy.renumber(kaldi.mark_lattice(lattices["u0"]))
    (folder / "arpa").write_text(ARPA)
    parts = FrontEnd(FeatureSettings(sample_rate=8000)), kaldi.model, LEXICON, read_arpa(folder / "arpa")
    save_recogniser(model, Recogniser(*parts, SearchSettings()))
    system, gmm = load_system(model), toy.model.gmm
    transform = SpeakerTransform(
        None, np.ones((1, 6, 7), "f4"), np.zeros(gmm.num_gaussians, "i4"), None, ("a",)
    )

    def recognise(_):
        own = load_recogniser(model)
        to_grammar(own.lm, own.lexicon.words)
        return own.front_end.dim, Aligner(own.model.hmms, own.lexicon).align(
            own.model.gmm, features["u0"], [0]
        )

    def paths(path):
        return [
            best_path(system.mark_lattice(one, None), 0.1)
            for one in Archive(path, "lattices", Lattice).values()
        ]

    def adapt(path):
        return [one.adapt_gmm(gmm) for one in open_transforms(path, system).values() if one.fits(gmm)]

    def matrices(path):
        return list(open_features(str(path)).values())

    kinds = zip(("front_end", "acoustic", "lexicon", "lm"), parts, strict=True)
    write_value(folder / "index", "features", features["u0"][:1])
    return {kind: _record_target(model / f"{kind}.mbrjax", kind, part, recognise) for kind, part in kinds} | {
        "manifest": target(model / "recogniser.json", recognise),
        "lattices": _record_target(folder / "lattices", "lattices", lattice, paths),
        "transforms": _record_target(folder / "transforms", "transforms", transform, adapt),
        "features": _record_target(folder / "features", "features", features["u0"][:1], matrices),
        "index": target(folder / "index", matrices),
    }
