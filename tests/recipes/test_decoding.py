from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.recipes.models.decoding import UnknownShare
from tests.support.examples import small_model, written_lattice

LEXICON = Lexicon((Pronunciation("A", ("a",)), Pronunciation("<unk>", ("spn",))), unknown="<unk>")


def test_a_speaker_whom_the_unknown_word_swallows_is_named():
    def path(known, unknown):
        words = (-1, 2000), (LEXICON.word_ids["A"], known), (LEXICON.word_ids["<unk>"], unknown)
        arcs = [(at, at + 1, word, [(1, frames)]) for at, (word, frames) in enumerate(words)]
        return written_lattice(small_model(), arcs)

    share = UnknownShare(LEXICON)
    share.add("fitting", path(900, 30))
    share.add("brief", path(30, 60))
    assert share.notes() == []
    for _ in range(2):
        share.add("odd", path(210, 90))
    (note,) = share.notes()
    assert "odd" in note and "fitting" not in note and "brief" not in note
