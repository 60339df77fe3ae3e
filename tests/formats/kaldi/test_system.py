"""Kaldi's models and lattices as ours, and the features that an experiment folder calls for."""

from dataclasses import replace

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.kaldi import alignment
from mbrjax.formats.kaldi.export import export_model
from mbrjax.formats.kaldi.system import Alignment, KaldiSystem
from mbrjax.formats.kaldi.tables import encode_array, write_archive, write_matrix
from mbrjax.formats.kaldi.tree import KaldiTree, Node, read_tree, write_tree
from mbrjax.formats.system import SystemFiles, UnusableUtterance
from mbrjax.lattice.lattice import NO_WORD
from mbrjax.settings.features import FeatureSettings
from tests.support.kaldi import DIM, LEXICON, ToyKaldi
from tests.support.lattices import assert_well_formed, enumerate_paths


def described(path):
    """Return a one-path lattice's frames' states, and its words with their first frames."""
    is_word = path.word != NO_WORD
    words = zip(path.word[is_word].tolist(), path.node_frame[path.src[is_word]].tolist(), strict=True)
    return tuple(path.frame_states().tolist()), tuple(words)


@pytest.mark.parametrize("reordered", [True, False])
@pytest.mark.parametrize("positions", [True, False])
@pytest.mark.parametrize("tree", ["triphone", "wide", "none"])
def test_aligning_keeps_every_path_once_with_its_score_and_finds_its_words(
    tmp_path, positions, reordered, tree
):
    toy = ToyKaldi(tmp_path, positions=positions, reordered=reordered)
    write_tree(tmp_path / "tree", replace(read_tree(tmp_path / "tree"), width=5 if tree == "wide" else 3))
    if tree == "none":
        (tmp_path / "tree").unlink()
    system = KaldiSystem(toy.path)
    for _ in range(8):
        stored, expected = toy.lattice()
        lattice = system.mark_lattice(stored)
        assert_well_formed(lattice)
        paths = [lattice.take(np.array(arcs)) for arcs in enumerate_paths(lattice)]
        assert sorted(map(described, paths)) == sorted((one.states, one.words) for one in expected)
        costs = {(one.states, one.words): one.cost for one in expected}
        for path in paths:
            assert (-path.lm.sum(), -path.acoustic.sum() / 10) == pytest.approx([costs[described(path)]] * 2)
        marks = lattice.marks
        hmm = np.repeat(marks.hmm, np.diff(marks.run_offsets))
        np.testing.assert_array_equal(system.model.hmms.states[hmm, marks.step], marks.state)
        truth = expected[0]
        reference = system.mark_alignment(Alignment(np.array(truth.ids), [word for word, _ in truth.words]))
        assert described(reference) == (truth.states, truth.words)


def test_with_no_way_to_find_words_arcs_are_phones(tmp_path, caplog):
    toy = ToyKaldi(tmp_path, positions=False)
    (tmp_path / "lexicon.txt").unlink()
    stored, expected = toy.lattice()
    lattice = KaldiSystem(toy.path).mark_lattice(stored)
    paths = [lattice.take(np.array(arcs)) for arcs in enumerate_paths(lattice)]
    found = sorted((described(path)[0], path.words) for path in paths)
    assert found == sorted((one.states, [word for word, _ in one.words]) for one in expected)
    assert "phones only" in caplog.text


@pytest.mark.parametrize("words", [[1], [1] * 5])
def test_a_transcript_that_does_not_fit_leaves_the_reference_without_words(tmp_path, words):
    toy = ToyKaldi(tmp_path)
    truth = toy.lattice()[1][0]
    assert described(KaldiSystem(toy.path).mark_alignment(Alignment(np.array(truth.ids), words))) == (
        truth.states,
        (),
    )


def test_a_lattice_beyond_the_limit_or_the_lexicon_is_refused(tmp_path, monkeypatch):
    toy = ToyKaldi(tmp_path, positions=False)
    system, (stored, _) = KaldiSystem(toy.path), toy.lattice()
    with pytest.raises(UnusableUtterance, match="lexicon"):
        system.mark_lattice(replace(stored, word=np.sign(stored.word) * toy.word_ids["TA"]))
    monkeypatch.setattr(alignment, "MAX_ALIGNED_FRAMES", 50)
    with pytest.raises(UnusableUtterance, match="too many"):
        system.mark_lattice(stored)


def test_words_that_wait_for_their_frames_count_towards_the_limit(tmp_path, monkeypatch):
    toy = ToyKaldi(tmp_path)
    truth = next(iter(toy.utterances()[2].values()))
    monkeypatch.setattr(alignment, "MAX_ALIGNED_FRAMES", 100_000)
    with pytest.raises(UnusableUtterance, match="too many"):
        KaldiSystem(toy.path).mark_lattice(
            alignment.one_path(np.array(truth.ids), [toy.word_ids["A"]] * 5000)
        )


def hmm_in_context(hmms, names):
    left, phone, right = (None if name is None else hmms.phones.names.index(name) for name in names)
    left, right = (0 if at is None else hmms.phones.context[at] for at in (left, right))
    hmm = hmms.hmm_of[left, phone, right]
    return hmms.states[hmm], np.exp(hmms.log_transitions[hmms.matrix_of[hmm]])


def test_an_exported_model_comes_back_with_the_same_hmms_lexicon_and_front_end(tmp_path):
    model = ToyKaldi(tmp_path).model
    settings = FeatureSettings(sample_rate=8000, deltas=0, splice_left=1, splice_right=2, filters=20)
    front_end = FrontEnd(settings, np.ones((DIM, 52), np.float32))
    export_model(tmp_path / "final.mdl", model, LEXICON, front_end)
    system, names, rng = (
        KaldiSystem(tmp_path / "final.mdl"),
        model.hmms.phones.names,
        np.random.default_rng(0),
    )
    for _ in range(300):
        triphone = rng.choice([*names, None]), rng.choice(names), rng.choice([*names, None])
        for ours, back in zip(
            *(hmm_in_context(one.hmms, triphone) for one in (model, system.model)), strict=True
        ):
            np.testing.assert_allclose(back, ours, atol=1e-6)
    np.testing.assert_allclose(system.model.gmm.mean, model.gmm.mean, rtol=1e-6)
    assert (system.lexicon.pronunciations, system.lexicon.silence) == (LEXICON.pronunciations, "sil")
    assert system.front_end.settings == settings
    np.testing.assert_array_equal(system.front_end.transform, front_end.transform)


@pytest.mark.parametrize(("width", "centre", "asked"), [(1, 0, None), (2, 1, 0), (2, 0, 1)])
def test_monophone_and_biphone_trees(tmp_path, width, centre, asked):
    toy = ToyKaldi(tmp_path, positions=False)
    tuples, nodes = toy.transitions.tuples, [Node("TE", centre, (), 6), Node("NULL")]
    for phone in range(1, 6):
        nodes.append(Node("TE", -1, (), 5 if phone == 1 else 3))
        for step in range(nodes[-1].num_children):
            pdfs = tuples[(tuples[:, :2] == (phone, step)).all(axis=1), 2].tolist()
            nodes += [] if asked is None else [Node("SE", asked, (2,), 2), Node("CE", pdfs[-1])]
            nodes.append(Node("CE", pdfs[0]))
    write_tree(tmp_path / "tree", KaldiTree(width, centre, tuple(nodes)))
    hmms = KaldiSystem(toy.path).model.hmms
    plain, after, before = (
        hmm_in_context(hmms, names)[0] for names in (["o", "t", "o"], ["a", "t", "o"], ["o", "t", "a"])
    )
    assert ((plain != after).any(), (plain != before).any()) == (asked == 0, asked == 1)


def test_another_models_tree_is_refused(tmp_path):
    toy = ToyKaldi(tmp_path)
    write_tree(tmp_path / "tree", KaldiTree(1, 0, (Node("CE", 0),)))
    with pytest.raises(InputError, match="not the tree of"):
        KaldiSystem(toy.path)


def test_silence_is_inferred_aloud(tmp_path, caplog):
    toy = ToyKaldi(tmp_path)
    (tmp_path / "silence.csl").unlink()
    assert KaldiSystem(toy.path).model.hmms.phones.is_silence.sum() == 5
    assert "taken to be: sil" in caplog.text


@pytest.mark.parametrize("stored_statistics", [True, False])
def test_raw_features_get_cmvn_splicing_lda_and_fmllr(tmp_path, stored_statistics):
    toy, rng, data = ToyKaldi(tmp_path), np.random.default_rng(0), tmp_path / "data"
    raw, lda, fmllr = rng.normal(3, 2, (2, 9, 4)), rng.normal(size=(DIM, 8)), rng.normal(size=(DIM, DIM + 1))
    write_archive(data / "raw.ark", zip("ab", map(encode_array, raw), strict=True), data / "feats.scp")
    (data / "utt2spk").write_text("a s\nb s\n")
    seen = raw[0] if stored_statistics else raw.reshape(-1, 4)
    if stored_statistics:
        statistics = np.column_stack([[seen.sum(axis=0), (seen**2).sum(axis=0)], [len(seen), 0]])
        write_archive(data / "cmvn.ark", [("s", encode_array(statistics))])
    (tmp_path / "cmvn_opts").write_text("--norm-vars=true")
    (tmp_path / "splice_opts").write_text("--left-context=1 --right-context=0")
    write_matrix(tmp_path / "final.mat", lda)
    (tmp_path / "final.alimdl").touch()
    with pytest.raises(InputError, match="--transforms"):
        KaldiSystem(toy.path).features([str(data)])
    write_archive(tmp_path / "ali/trans.1", [("s", encode_array(fmllr))])

    features = KaldiSystem(toy.path, SystemFiles(transforms=tmp_path / "ali")).features([str(data)])

    normalised = (raw[1] - seen.mean(axis=0)) / seen.std(axis=0)
    projected = np.hstack([normalised[[0, *range(8)]], normalised]) @ lda.T
    np.testing.assert_allclose(features["b"], projected @ fmllr[:, :-1].T + fmllr[:, -1], atol=1e-4)


def test_features_that_cannot_fit_name_both_dimensions(tmp_path):
    toy = ToyKaldi(tmp_path)
    write_archive(tmp_path / "x.ark", [("a", encode_array(np.ones((4, 5))))])
    with pytest.raises(InputError, match=f"dimension 5 and the model {DIM}"):
        KaldiSystem(toy.path).features([str(tmp_path / "x.ark")])
