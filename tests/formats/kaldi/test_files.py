"""Models, trees and lattices: round trips, truncation and damage."""

import re
from dataclasses import astuple, replace

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.formats.kaldi.alignment import word_lattice
from mbrjax.formats.kaldi.lattices import encode_lattice, read_lattice
from mbrjax.formats.kaldi.model import read_model, write_model
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.formats.kaldi.tables import read_entries, write_archive
from mbrjax.formats.kaldi.transitions import Topology
from mbrjax.formats.kaldi.tree import read_tree, write_tree
from tests.support.kaldi import ToyKaldi


@pytest.fixture
def toy(tmp_path):
    return ToyKaldi(tmp_path)


def read_lattices(path):
    return dict(read_entries(path, read_lattice))


def without_constants(path):
    return re.sub(rb"(?s)<GCONSTS>.*?<WEIGHTS>", b"", path.read_bytes())


def sample_files(toy, binary):
    """Return each kind of file with its reader."""
    write_model(toy.path, replace(read_model(toy.path), binary=binary))
    write_tree(toy.folder / "tree", read_tree(toy.folder / "tree"), binary)
    write_archive(toy.folder / "lat.ark", [("u", encode_lattice(toy.lattice()[0], binary))])
    return {toy.path: read_model, toy.folder / "tree": read_tree, toy.folder / "lat.ark": read_lattices}


def test_a_model_and_a_tree_survive_their_text_forms(toy):
    before = toy.path.read_bytes(), (toy.folder / "tree").read_bytes()
    sample_files(toy, binary=False)
    sample_files(toy, binary=True)
    assert (toy.path.read_bytes(), (toy.folder / "tree").read_bytes()) == before


@pytest.mark.parametrize("binary", [True, False])
def test_chain_tuples_read_back_equal_and_are_refused_for_training(toy, binary):
    model = read_model(toy.path)
    old = model.transitions.topology
    entries = tuple((entry[0]._replace(self_loop_pdf_class=1), *entry[1:]) for entry in old.entries)
    tuples = model.transitions.tuples * [1, 1, 1, 0]
    chain = replace(model.transitions, topology=Topology(entries, old.entry_of), tuples=tuples)
    write_model(toy.path, replace(model, transitions=chain, binary=binary))
    assert b"<Tuples>" in toy.path.read_bytes()
    np.testing.assert_array_equal(read_model(toy.path).transitions.tuples, tuples)
    with pytest.raises(InputError, match="chain"):
        KaldiSystem(toy.path)


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        (b"<DiagGMM>", b"<FullGMM>", "full-covariance"),
        (b"<DIMENSION>", b"<Nnet3>", "nnet"),
        (b"<DIMENSION>", b"<SGMM>", "SGMM"),
    ],
)
def test_other_models_are_refused_by_name(toy, old, new, name):
    toy.path.write_bytes(toy.path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=name):
        read_model(toy.path)


@pytest.mark.parametrize("binary", [True, False])
def test_a_lattice_reads_back_equal(toy, binary):
    lattice, _ = toy.lattice()
    write_archive(toy.folder / "lat.ark", [("u", encode_lattice(lattice, binary))])
    np.testing.assert_equal(astuple(read_lattices(toy.folder / "lat.ark")["u"]), astuple(lattice))


def test_a_state_level_lattice_survives_both_forms(tmp_path):
    text = b"\n0\t1\t5\t2\t1.5,2\n1\t2\t0\t0\t0,0\n2\t3\t7\t0\t0,1\n3\t0.5,0\n\n"
    write_archive(tmp_path / "a.txt", [("u", text.replace(b"\t0,0", b""))])
    write_archive(tmp_path / "b.ark", [("u", encode_lattice(read_lattices(tmp_path / "a.txt")["u"]))])
    lattice = read_lattices(tmp_path / "b.ark")["u"]
    assert encode_lattice(lattice, binary=False) == text
    assert (word_lattice(lattice).num_frames, word_lattice(lattice).lm.sum()) == (2, -2)


@pytest.mark.parametrize("binary", [True, False])
def test_truncated_files_are_refused(toy, binary):
    for path, read in sample_files(toy, binary).items():
        data = path.read_bytes()
        for size in np.linspace(1, len(data) - 100, 40).astype(int):
            path.write_bytes(data[:size])
            with pytest.raises(InputError):
                read(path)


@pytest.mark.parametrize("binary", [True, False])
def test_damage_gives_only_our_own_error(toy, binary):
    files, rng, refused = sample_files(toy, binary), np.random.default_rng(0), 0
    for path in files:
        data = path.read_bytes()
        for _ in range(25):
            damaged = bytearray(data)
            damaged[rng.integers(min(len(data), 3000))] = rng.choice(list(b"\0\1\xff\x7f-9 \n"))
            path.write_bytes(damaged)
            try:
                KaldiSystem(toy.path).mark_lattice(read_lattices(toy.folder / "lat.ark")["u"])
            except InputError:
                refused += 1
        path.write_bytes(data)
    assert refused > 20


@pytest.mark.parametrize("name", ["kaldi/golden/final.mdl", "formats/matched-kaldi-punjabi/final.mdl"])
def test_an_unchanged_model_is_written_back_byte_for_byte_but_for_its_constants(shared, tmp_path, name):
    system = KaldiSystem(shared / name)
    written = system.save(system.model.gmm, tmp_path)
    assert without_constants(written) == without_constants(shared / name)
    ours, theirs = (
        np.frombuffer(b"".join(re.findall(rb"(?s)<GCONSTS> FV .{5}(.*?)<WEIGHTS>", path.read_bytes())), "<f4")
        for path in (written, shared / name)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_text_and_binary_are_laid_out_as_kaldi_lays_them_out(shared, tmp_path):
    golden = shared / "kaldi/golden"
    write_model(tmp_path / "text.mdl", read_model(golden / "final.mdl.txt"))
    assert without_constants(tmp_path / "text.mdl") == without_constants(golden / "final.mdl.txt")
    for original in golden / "tree", golden / "tree.txt", shared / "formats/matched-kaldi-punjabi/tree":
        write_tree(tmp_path / "tree", read_tree(original), binary=not original.suffix)
        assert (tmp_path / "tree").read_bytes() == original.read_bytes()
