"""What a command would do with each kind of file that we store. The first release's files are the samples."""

import json
import shutil
import wave
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mbrjax import Checkpoints, read_run
from mbrjax.features.transforms import Moments
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.features import open_features
from mbrjax.formats.native import Archive, archive_kind
from mbrjax.formats.native_record import ALIGNMENT, LENGTH
from mbrjax.formats.system import SystemFiles
from mbrjax.language.kneser_ney import count_ngrams
from mbrjax.language.mixture import Mixture
from mbrjax.lattice.paths import best_path
from mbrjax.recipes.given.components import fit_to_speakers
from mbrjax.recipes.given.known_speakers import KnownSpeakers
from mbrjax.recipes.given.recognition import Recognition
from mbrjax.recipes.given.speech import Heard, SpeechReader
from mbrjax.recipes.models.decoding import best_words, decode_frames, make_decoder
from mbrjax.recipes.models.recogniser import load_recogniser
from mbrjax.recipes.models.systems import load_system, own_lattices
from mbrjax.recipes.tools.language_models import read_language_model
from mbrjax.recipes.training.code_breaker import load_code_breaker
from mbrjax.recipes.training.mbr import MbrState
from mbrjax.recipes.work.stages import open_output
from tests.support.fuzzing import Target
from tests.support.samples import target

V1 = Path(__file__).parents[1] / "fixtures/v1"


def unpack(folder):
    """Copy the files. To be small, the other model folders hold only what differs from `model`."""
    shutil.copytree(V1, folder, dirs_exist_ok=True)
    for name in ("tandem", "adapted", "mixed", "second_pass"):
        for source in ("model", name):
            shutil.copytree(V1 / source, folder / name, dirs_exist_ok=True)
    write_noise(folder / "001.wav")
    return folder


def write_noise(path, factor=7919):
    """Integers alone, so that the file has the same bytes everywhere."""
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(
            (np.arange(8000, dtype=np.int64) ** 3 * factor % 10007 - 5003).astype("<i2").tobytes()
        )


def frames(folder):
    return open_features(str(folder / "features.mbrjax"))["u0"]


def hear(folder, system, speaker="new", moments=None):
    utterance = Utterance("001", speaker, AudioSource(folder / "001.wav"))
    return dict(SpeechReader(system).from_audio([utterance], moments))["001"]


def recognise(folder):
    own = load_recogniser(folder / "model")
    lattice = decode_frames(make_decoder(own), own.model.gmm, frames(folder))
    return lattice and best_words(own, lattice)


def best_paths(folder):
    system, lattices = load_system(folder / "model"), own_lattices(folder / "lattices.mbrjax")
    return [best_path(system.mark_lattice(one, None), 0.1) for one in lattices.values()]


def normalise(folder, speaker="kim"):
    """Only a speaker whose moments are not known takes the first pass."""
    moments = {"kim": Moments(100.0, np.full(6, 1900.0), np.full(6, 36200.0))}
    return hear(folder, load_system(folder / "tandem"), speaker, moments)


def adapt(folder, audio="001.wav"):
    """Return the recording's speaker, with that speaker's GMM and features."""
    recognition = Recognition(folder / "adapted", SystemFiles(), lm=None, network=None, changes={})
    known = KnownSpeakers(folder / "adapted", recognition, {}, None)
    speaker = known.identify(Path(audio).stem, folder / audio)
    features = hear(folder, recognition.system, "kim", known.moments)
    ((_, gmm, adapted),) = known.apply([(Heard(0, audio, audio, "kim", 0.01), features)])
    return speaker, gmm, adapted


def mix(folder):
    own = load_recogniser(folder / "mixed")
    inputs = [(Heard(0, "u0", "u0", "kim", 0.01), frames(folder))]
    return next(fit_to_speakers(folder / "mixed", make_decoder(own), own.model.gmm, inputs))[1]


def classify(folder):
    breaker = load_code_breaker(folder / "second_pass", load_recogniser(folder / "second_pass"))
    segments = np.split(frames(folder), [40])
    return {each.pair: each.posteriors(segments, breaker.settings) for each in breaker.classifiers}


def perplexity(folder):
    model = read_language_model(folder / "neural_lm.mbrjax")
    return Mixture([model]).score(count_ngrams([["A", "ON"], ["TA", "NOT", "A"]], model.order)).perplexity


def examples(folder):
    return list(read_run(folder / "run"))


def resume(folder):
    return Checkpoints(next(folder.glob("run/stages/MBR-training-*")), MbrState).latest()


def claim(folder):
    with open_output(folder / "run"):
        pass


USES = {
    **{f"model/{kind}.mbrjax": recognise for kind in ("acoustic", "lexicon", "lm")},
    "model/front_end.mbrjax": lambda folder: hear(folder, load_system(folder / "model")),
    "model/recogniser.json": recognise,
    "features.mbrjax": frames,
    "lattices.mbrjax": best_paths,
    "neural_lm.mbrjax": perplexity,
    "tandem/front_end.mbrjax": normalise,
    "tandem/first_pass.mbrjax": partial(normalise, speaker="new"),
    "adapted/transforms.mbrjax": adapt,
    "adapted/adaptation.mbrjax": adapt,
    "mixed/components.mbrjax": mix,
    "second_pass/code_breaker.mbrjax": classify,
    "run/.mbrjax": claim,
    "run/results.json": examples,
    "run/stages/features-*/features.mbrjax": examples,
    "run/stages/training-lattices-*/lattices.mbrjax": examples,
}


def _record_target(path, read):
    """Damage the first record and not its checksum, as a faulty writer would."""
    kind = archive_kind(path)
    key = next(iter(archive := Archive(path, kind, object)))
    record = archive.record(key).tobytes()
    end = LENGTH.size + LENGTH.unpack_from(record)[0]

    def encode(content):
        header, _, arrays = content.partition(b"\n")
        start, head = f"mbrjax {kind} 1\n".encode(), LENGTH.pack(len(header)) + header
        record = head + bytes(-len(head) % ALIGNMENT) + arrays
        index = json.dumps([(key, len(start), len(record), zlib.crc32(record))]).encode()
        return start + record + index + LENGTH.pack(len(start + record))

    content = record[LENGTH.size : end] + b"\n" + record[end + -end % ALIGNMENT :]
    return replace(target(path, read), content=content, encode=encode)


def _checkpoint_target(folder):
    """Damage the header, and mend its array's size and the checksums."""
    (step,) = folder.glob("run/stages/MBR-training-*/1")
    layout, checksums = (
        json.loads((step / name).read_text()) for name in ("header/.zarray", "checksums.json")
    )

    def read():
        size = [(step / "header/0").stat().st_size]
        (step / "header/.zarray").write_text(json.dumps(layout | {"shape": size, "chunks": size}))
        mended = {name: zlib.crc32((step / name).read_bytes()) for name in checksums}
        (step / "checksums.json").write_text(json.dumps(mended))
        return resume(folder)

    return Target(step / "header/0", read, (step / "header/0").read_bytes(), lambda header: header + b" ")


def own_targets(folder):
    unpack(folder)
    targets = {}
    for pattern, use in USES.items():
        (path,) = folder.glob(pattern)
        name = pattern.replace("-*", "").replace("/", "-")
        targets[name] = (_record_target if path.suffix == ".mbrjax" else target)(
            path, lambda _, use=use: use(folder)
        )
    (checksums,) = folder.glob("run/stages/MBR-training-*/1/checksums.json")
    return targets | {
        "index": target(folder / "features.mbrjax", lambda path: list(open_features(str(path)).values())),
        "checksums": Target(checksums, partial(resume, folder), checksums.read_bytes()),
        "checkpoint": _checkpoint_target(folder),
    }
