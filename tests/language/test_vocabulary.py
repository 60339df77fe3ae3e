import pytest

from mbrjax.errors import InputError
from mbrjax.language.kneser_ney import estimate_ngrams
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.language.spelling import Speller
from mbrjax.language.vocabulary import complete_lexicon, fit_to_lexicon, letter_lexicon
from tests.support.ngrams import entries


def lexicon_of(*lines):
    return Lexicon(tuple(Pronunciation(word, tuple(phones)) for word, *phones in map(str.split, lines)))


def lines_of(lexicon):
    return [" ".join([entry.word, *entry.phones]) for entry in lexicon.pronunciations]


@pytest.mark.parametrize(
    ("written", "matched"),
    [
        ("Well, “we’ll” go!", "WELL WE'LL GO"),
        ("<s> go(2) — ... ' <SIL> </s>", "GO"),
        ("'Go well,' mr 'em", "GO WELL MR. 'EM"),
        ("well-go go,well", "WELL GO GO WELL"),
        ("[Noise], [go] Zebra! go-kart", "[NOISE] [go] Zebra go-kart"),
        ("WELL' &", "WELL' &"),
        ("straße, ПРИВЕТ。", "STRASSE привет"),
        ("polish POLISH", "polish POLISH"),
    ],
)
def test_transcripts_are_matched_to_the_lexicons_spelling(written, matched):
    words = ["WELL", "WE'LL", "GO", "MR.", "'EM", "[NOISE]", "STRASSE", "привет", "Polish", "polish"]
    speller = Speller(words)
    assert " ".join(speller.match(written)) == matched
    assert list(speller.ambiguous) == ["POLISH"] * ("POLISH" in written)


@pytest.mark.parametrize(
    ("given", "completed", "silence"),
    [
        (["b B IY1", "b B IY0", "a AH0"], ["<unk> SPN", "a AH", "b B IY"], "SIL"),
        (["ao ao1", "bao b ao4"], ["<unk> SPN", "ao ao1", "bao b ao4"], "SIL"),
        (["!SIL sil", "<UNK> spn", "a a"], ["<UNK> spn", "a a"], "sil"),
        (["<s> pau", "</s> pau", "a a"], ["<unk> SPN", "a a"], "pau"),
        (["SENT-END sil", "a a sp", "a a sil"], ["<unk> SPN", "a a"], "sil"),
    ],
)
def test_a_lexicon_is_completed(given, completed, silence):
    lexicon = complete_lexicon(lexicon_of(*given))
    assert (lines_of(lexicon), lexicon.silence) == (completed, silence)
    assert lexicon.unknown == completed[0].split()[0]


def test_letters_serve_as_phones():
    lexicon = letter_lexicon(["Él,", "él", "él", "l'a", "한", "[noise]", "—", "<s>"])
    assert lines_of(lexicon) == ["[noise] SPN", "l'a l a", "él é l", "한 \u1112 \u1161 \u11ab"]


@pytest.mark.parametrize("has_unknown_speech", [False, True])
def test_a_language_model_is_fitted_to_the_lexicon(has_unknown_speech):
    lexicon = lexicon_of("A a", "B b", "C c", "[noise] NSN")
    lexicon = complete_lexicon(lexicon, has_unknown_speech=has_unknown_speech)
    model = estimate_ngrams([["a", "B", "z"]], 2, ["a", "B", "z", "<UNK>"])
    fitted, notes = fit_to_lexicon(model, lexicon)
    assert set(fitted.words) == {"<s>", "</s>", "A", "B", "[noise]", *["<unk>"] * has_unknown_speech}
    assert entries(fitted)["A", "B"] == entries(model)["a", "B"]
    assert ("[noise]",) in entries(fitted)
    assert [note.rpartition(": ")[2] for note in notes] == ["'a'", "'z'", "'C'"]
    with pytest.raises(InputError, match="none of the lexicon's words"):
        fit_to_lexicon(model, lexicon_of("x x"))


@pytest.mark.parametrize(
    ("listed", "written", "matched"),
    [
        ("istanbul ışık sıra sira", "İstanbul, Işık SIRA SİRA ISTANBUL", "istanbul ışık sıra sira istanbul"),
        ("İYİ ILIK SIRA SİRA", "iyi ılık sıra sira", "İYİ ILIK SIRA SİRA"),
        ("maße masse straße", "Maße Masse STRASSE", "maße masse straße"),
        ("straße ja क्ष", "Stra\u00adße ja\u200bja \u200f क्\u200dष", "straße ja ja क्ष"),
        ("OK οδός", "ＯＫ ΟΔΌΣ", "OK οδός"),
    ],
)
def test_case_is_ignored_as_each_script_has_it(listed, written, matched):
    assert " ".join(Speller(listed.split()).match(written)) == matched


def test_letters_keep_apart_what_the_language_does():
    assert lines_of(letter_lexicon(["İş", "iş", "iş", "Işı", "ışı"])) == ["iş i ş", "ışı ı ş ı"]
    assert letter_lexicon(["Maße", "Masse"]).words == ("Masse", "Maße")


def test_of_a_language_models_spellings_of_one_word_the_likeliest_is_kept():
    model = estimate_ngrams([["The", "the", "the", "a", "the", "THE"]], 1, ["THE", "The", "a", "the"])
    fitted, notes = fit_to_lexicon(model, lexicon_of("THE t", "a a"))
    assert entries(fitted)["THE",] == entries(model)["the",]
    assert "likelier spelling of the same word (2)" in notes[1] and "no pronunciation" not in str(notes)
