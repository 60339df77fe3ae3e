"""What the first release wrote must keep opening. Never change tests/fixtures/v1: add a v2 beside it."""

import dataclasses
import json
import shutil
import typing
from pathlib import Path

import numpy as np
import pytest

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.cli.main import main
from mbrjax.errors import InputError
from mbrjax.estimate.affine import identity
from mbrjax.features.bottleneck import BottleneckFrontEnd
from mbrjax.formats.native import read_value, write_value
from mbrjax.formats.transforms import open_transforms
from mbrjax.language.neural import NeuralModel
from mbrjax.lattice.paths import best_path
from mbrjax.recipes.given import components
from mbrjax.recipes.models.decoding import best_words, decode_frames, make_decoder
from mbrjax.recipes.models.lattices import TrainingLattices
from mbrjax.recipes.models.recogniser import Recogniser, load_recogniser
from mbrjax.recipes.models.systems import load_system, own_lattices
from mbrjax.recipes.run.speakers import Adaptation
from mbrjax.recipes.tools.language_models import NEURAL_KIND, read_language_model
from mbrjax.recipes.training import code_breaker
from mbrjax.recipes.training.mbr import MbrState
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.stages import open_output

V1 = Path(__file__).parent / "fixtures/v1"
STORED = (
    *(Recogniser, BottleneckFrontEnd, TrainingLattices, MbrState, SpeakerTransform, Adaptation),
    *(NeuralModel, code_breaker._Stored, components.Components),
)


def stored_fields(hints):
    """Yield each field of these types at any depth, as `Class.field`, and whether it has no default."""
    for hint in hints:
        if dataclasses.is_dataclass(hint):
            for field in dataclasses.fields(hint):
                yield f"{hint.__name__}.{field.name}", field.default is field.default_factory
        else:
            for name in getattr(hint, "_fields", ()):
                yield f"{hint.__name__}.{name}", name not in hint._field_defaults
        has_fields = dataclasses.is_dataclass(hint) or hasattr(hint, "_fields")
        yield from stored_fields(
            typing.get_type_hints(hint).values() if has_fields else typing.get_args(hint)
        )


def test_no_stored_field_has_gone_and_every_new_one_has_a_default():
    then, now = set((V1 / "fields.txt").read_text().split()), dict(stored_fields(STORED))
    assert then <= now.keys()
    assert [name for name, is_needed in now.items() if is_needed and name not in then] == []


def test_the_model_opens_and_recognises():
    own = load_recogniser(V1 / "model")
    gmm = own.model.gmm
    assert (own.lexicon.words, own.lm.counts, own.search.lm_weight) == (("A", "ON", "NOT", "TA"), [6, 10], 5)
    assert (own.front_end.dim, own.front_end.sample_rate, gmm.mean.shape) == (6, 8000, (49, 6))
    assert (gmm.mean.sum(), gmm.variance.sum()) == pytest.approx((-13.777, 365.707), abs=1e-2)
    path = best_path(own_lattices(V1 / "lattices.mbrjax")["u0"], 0.1)
    frames = gmm.mean[gmm.offsets[path.frame_states()]]
    assert best_words(own, decode_frames(make_decoder(own), gmm, frames)) == ["ON", "ON", "TA", "A", "NOT"]


def test_the_checkpoint_opens():
    state = Checkpoints(V1 / "checkpoints", MbrState).latest()
    gmm = load_recogniser(V1 / "model").model.gmm
    assert (state.risk, state.gmm.sizes) == ((0.5, 0.25), gmm.sizes)
    np.testing.assert_array_equal(state.gmm.mean, gmm.mean + 1)


def test_the_lattices_open():
    lattices = own_lattices(V1 / "lattices.mbrjax")
    assert [(name, one.num_arcs, one.num_frames) for name, one in lattices.items()] == [
        ("u0", 28, 101),
        ("u1", 28, 101),
    ]
    path = best_path(lattices["u0"], 0.1)
    assert (path.words, path.marks.state.sum(), path.lm.sum()) == (
        [1, 1, 3, 2],
        446,
        pytest.approx(-0.6145, abs=1e-3),
    )


def test_the_transform_opens():
    system = load_system(V1 / "model")
    transform, gmm = open_transforms(V1 / "transforms.mbrjax", system)["kim"], system.model.gmm
    np.testing.assert_array_equal(transform.features, 3 * identity(6))
    np.testing.assert_allclose(transform.adapt_gmm(gmm).mean, 2 * gmm.mean + 0.5, atol=1e-6)


@dataclasses.dataclass
class Earlier:
    size: int


@dataclasses.dataclass
class Later(Earlier):
    added: float = 0.5


def test_a_field_added_later_takes_its_default_and_an_earlier_release_names_it(tmp_path):
    write_value(tmp_path / "old", "lm", Earlier(1))
    assert read_value(tmp_path / "old", "lm", Later) == Later(1, 0.5)
    write_value(tmp_path / "new", "lm", Later(1))
    with pytest.raises(InputError, match="'added', which is from a later mbrjax"):
        read_value(tmp_path / "new", "lm", Earlier)


@pytest.mark.parametrize(
    ("name", "kind", "read"),
    [
        *((f"{kind}.mbrjax", kind, load_recogniser) for kind in ("front_end", "acoustic", "lexicon", "lm")),
        ("first_pass.mbrjax", "first_pass", load_recogniser),
        ("lattices", "lattices", lambda folder: own_lattices(folder / "lattices")),
        ("transforms", "transforms", lambda folder: open_transforms(folder / "transforms", None)),
        ("net", NEURAL_KIND, lambda folder: read_language_model(folder / "net")),
        (code_breaker.FILE, "code-breaker", lambda folder: code_breaker.load_code_breaker(folder, None)),
        (".mbrjax", "outputs", lambda folder: open_output(folder).__enter__()),
    ],
)
def test_a_newer_version_is_refused_by_name(tmp_path, name, kind, read, capsys):
    folder = shutil.copytree(V1 / "model", tmp_path / "model")
    manifest = json.loads((folder / "recogniser.json").read_text())
    (folder / "recogniser.json").write_text(json.dumps(manifest | {"first_pass": True}))
    (folder / name).write_text(f"mbrjax {kind} 2\nlaid out in some other way")
    with pytest.raises(InputError, match=f"{name}: .* has format version 2"):
        read(folder)
    assert main(["info", str(folder / name)]) == 1
    assert "Upgrade mbrjax" in capsys.readouterr().err
