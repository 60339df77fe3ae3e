from dataclasses import replace

import numpy as np
import pytest

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.tree import CENTRE, LEAF, LEFT, RIGHT, DecisionTree
from mbrjax.errors import InputError
from mbrjax.estimate.topology import allowed_transitions, estimate_transitions, phones_of
from mbrjax.formats.htk.contexts import join_name
from mbrjax.formats.htk.export import export_model
from mbrjax.formats.htk.slf import read_slf
from mbrjax.formats.htk.system import HtkSystem
from mbrjax.formats.system import SystemFiles, UnusableUtterance
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.search.aligner import Aligner
from tests.support.htk import state_of, write_system

INTERNAL = ("a+b", "a-b", "b+a", "b-a", "a")
CROSS = ("sil-a+b", "a-b+sil", "b-b+a")


def load(folder, **files):
    return HtkSystem(folder / "hmmdefs", SystemFiles(**files))


def first_states(system, path):
    """The macro that each phone of a path starts with."""
    name_of = {part: name for (_, name), part in system.models.macros.items()}
    return [name_of[system.htk.hmms[hmm].states[0]] for hmm in path.marks.hmm]


@pytest.mark.parametrize(
    ("names", "config", "expansion", "models"),
    [
        (("a", "b", *INTERNAL[:4]), "", "none", "a b b a"),
        (("a", "b", *INTERNAL[:4]), "HNET: FORCECXTEXP = T", "word-internal", "a+b a-b b+a b-a"),
        (INTERNAL, "", "word-internal", "a+b a-b b+a b-a"),
        (CROSS, "", "cross-word", "sil-a+b a-b+b b-b+a b-a+sil"),
        (CROSS, "ALLOWXWRDEXP = F", "word-internal", "a+b a-b b+a b-a"),
    ],
)
def test_contexts_are_expanded_as_hvite_does(tmp_path, names, config, expansion, models):
    (write_system(tmp_path, names, trees=True) / "config").write_text(config)
    system = load(tmp_path)
    features = system.features([tmp_path / "feats"])["u0"]
    path = system.mark_alignment(system.alignments([tmp_path / "words.mlf"])["u0"], features)
    assert system.expansion == expansion
    assert [name for name in first_states(system, path) if name != "quiet"] == list(
        map(state_of, models.split())
    )


@pytest.mark.parametrize(("names", "state"), [(CROSS, "b1"), (INTERNAL, "b0")])
@pytest.mark.parametrize("pause", [0, 1])
def test_only_cross_word_contexts_pass_a_short_pause_whether_or_not_it_is_taken(
    tmp_path, names, state, pause
):
    system = load(write_system(tmp_path, names, trees=True))
    centres = np.repeat([3, -3, 0, 3], [4, 4, pause, 4])
    features = np.stack([centres, 0 * centres], axis=1).astype(np.float32)
    lexicon = system.dictionary
    path = Aligner(system.model.hmms, lexicon).align(
        system.model.gmm, features, [lexicon.word_ids[w] for w in ("AB", "A")]
    )
    assert first_states(system, path)[1:-1] == [state, *["quiet"] * pause]


def test_a_tied_list_gives_logical_names_and_must_be_the_models_own(tmp_path, caplog):
    write_system(tmp_path, INTERNAL[:3])
    load(tmp_path)
    assert "not listed" in caplog.text
    (tmp_path / "tiedlist").write_text("b-a a+b\n")
    htk = load(tmp_path).htk
    assert htk.phone_and_hmm("b-a") == htk.phone_and_hmm("a+b")
    (tmp_path / "tiedlist").write_text("b-a x\n")
    with pytest.raises(InputError, match="line 1: there is no HMM 'x'"):
        load(tmp_path, model_list=tmp_path / "tiedlist")


def test_every_kind_of_label_and_lattice_gives_the_same_marks(tmp_path):
    system = load(write_system(tmp_path))
    features = system.features([tmp_path / "feats"])["u1"]

    def from_labels(text):
        (tmp_path / "a.mlf").write_text(f'#!MLF!#\n"*/u1.lab"\n{text}\n.\n'.replace("t ", "00000 "))
        return system.mark_alignment(system.alignments([tmp_path / "a.mlf"])["u1"], features)

    def from_lattice(*divisions):
        nodes = "I=0 t=0\nI=1 t=0.04 W=SENT-START\nI=2 t=0.12 W=BA\nI=3 t=0.16 W=</s>\n"
        links = "".join(f"J={at} S={at} E={at + 1} {division}\n" for at, division in enumerate(divisions))
        (tmp_path / "a.lat").write_text(f"N=4 L=3\n{nodes}{links}")
        return system.mark_lattice(read_slf(tmp_path / "a.lat")[0], features)

    timed = "0 4t sil\n4t 8t b\n8t 12t a\n12t 12t sp\n12t 16t sil"
    quiet = "d=:sil,0.04:"
    with_words = [
        from_labels("ba"),
        from_labels(timed.replace(" b", " b -1 BA").replace(" sil", " sil -1 SENT-END")),
        from_lattice("", "", ""),
        from_lattice(quiet, "d=:b,0.04,-9:a,0.04,-9:sp,0.00,-1:", quiet),
        from_lattice(quiet, "d=:b[2],0.03:b[3],0.01:a,0.04:s2,0.02:s3,0.02:sp,0:", quiet),
    ]
    for path in [*with_words, from_labels(timed), from_labels("sil\nb\na\nsp\nsil")]:
        assert [system.model.hmms.phones.names[phone] for phone in path.marks.phone] == [
            "sil",
            "b",
            "a",
            "sil",
        ]
        assert path.marks.phone_length.tolist() == [4] * 4
        assert path.acoustic.sum() == pytest.approx(with_words[0].acoustic.sum(), abs=1e-3)
    assert {tuple(path.words) for path in with_words} == {(system.lexicon.word_ids["BA"],)}

    faults = {
        "lacks|'ZED'": lambda: from_labels("ZED"),
        "would not align": lambda: from_labels("a\n" * 20),
        "gaps": lambda: from_labels("0 4t sil\n5t 16t a"),
        "features 16": lambda: from_labels("0 40t sil"),
        "shorter than its HMM": lambda: from_lattice(quiet, "d=:b,0.01:a,0.07:", quiet),
        "end at frame 8": lambda: from_lattice(quiet, "d=:b,0.04:", quiet),
        "no HMM 'z'": lambda: from_lattice(quiet, "d=:z,0.08:", quiet),
    }
    for message, fault in faults.items():
        with pytest.raises(UnusableUtterance, match=message):
            fault()


def own_model(lexicon):
    """Every step asks about the left phone (or the edge), the word position, and the right phone."""
    rng, phones = np.random.default_rng(0), phones_of(lexicon)
    members = np.zeros((7, len(phones) + 1), bool)
    members[0], members[1, :-1], members[2, :-1] = (
        [*phones.is_silence, True],
        phones.position == 1,
        phones.base == 2,
    )
    count = 3 * len(phones.base_names)
    first = 7 * np.arange(count).repeat(7)
    tree = DecisionTree(
        root=7 * (3 * phones.base[:, None] + np.arange(3)),
        asks=np.tile([LEFT, CENTRE, RIGHT, *[LEAF] * 4], count),
        members=np.tile(members, (count, 1)),
        yes=first + np.tile([1, 3, 5, 0, 0, 0, 0], count),
        no=first + np.tile([2, 4, 6, 0, 0, 0, 0], count),
        state=first // 7 * 4 + np.tile([0, 0, 0, 0, 1, 2, 3], count),
    )
    tree.root[phones.is_silence] += 3
    example = np.unique(phones.context, return_index=True)[1]
    triphones = np.stack(np.meshgrid(example, np.arange(len(phones)), example, indexing="ij"), axis=-1)
    states = np.column_stack([tree.lookup(triphones.reshape(-1, 3), step) for step in range(3)])
    allowed = allowed_transitions(phones, 3)
    transitions = estimate_transitions(9 * rng.random(allowed.shape), allowed)
    hmm_of = np.arange(len(states)).reshape(triphones.shape[:3])
    hmm_of[:, phones.is_silence] = hmm_of[:1, phones.is_silence, :1]
    hmms = HmmSet(phones, hmm_of, states, phones.base[triphones[..., 1].ravel()], transitions)
    mean = rng.normal(size=(8 * count, 2)).astype(np.float32)
    gmm = Gmm(np.full(len(mean), np.log(0.5), np.float32), mean, 1 + mean**2, (2,) * 4 * count)
    return AcousticModel(gmm, hmms, tree)


def test_an_exported_model_aligns_as_it_did_and_its_trees_give_its_list(tmp_path):
    entries = {"AB": ("a", "+b+"), "BAB": ("+b+", "a", "+b+"), "A": ("a",)}
    lexicon = Lexicon(tuple(Pronunciation(*entry) for entry in entries.items()), silence="PAUSE")
    model = own_model(lexicon)
    export_model(model, lexicon, tmp_path)
    system = load(tmp_path)
    features, words = (
        np.random.default_rng(1).normal(size=(60, 2)).astype(np.float32),
        ["A", "BAB", "A", "AB"],
    )
    ours, theirs = (
        Aligner(each.hmms, spelling).align(each.gmm, features, [spelling.word_ids[word] for word in words])
        for each, spelling in ((model, lexicon), (system.model, system.lexicon))
    )
    assert theirs.acoustic.sum() == pytest.approx(ours.acoustic.sum(), abs=1e-3)
    np.testing.assert_array_equal(theirs.marks.length, ours.marks.length)

    names = system.htk.names
    assert join_name("sil", "a_s", "%2bb%2b_b") in names.listed
    for name, hmm in names.listed.items():
        phone = name.split("-")[-1].split("+")[0]
        leaves = [names.trees.leaf(phone, number, name) for number in (2, 3, 4)]
        assert [system.models.macros["s", leaf] for leaf in leaves] == hmm.states
    with pytest.raises(InputError, match="silence"):
        export_model(model, replace(lexicon, silence=None), tmp_path)
