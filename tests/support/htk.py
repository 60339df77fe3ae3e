"""A tiny HTK system, written out as HTK's own tools would leave it."""

import itertools

import numpy as np

from mbrjax.formats.htk.features import Features, write_features
from mbrjax.formats.htk.kinds import Kind

CENTRE = {"sil": 0.0, "a": 3.0, "b": -3.0}
WORDS = {"AB": "a b", "BA": "b a", "A": "a"}
SENTENCES = [["AB", "BA"], ["BA"], ["A", "BA", "AB"], ["AB"], ["BA", "BA"], ["AB", "A"]]
TREES = """QS 'L_a' { "a-*" }
QS 'R_a' { "*+a" }

a[2]
{
   0  'L_a'  -1  "a1"
  -1  'R_a'  "a0"  "a1"
}
a[3]
   "a0"
b[2]
{
   0  'R_a'  "b0"  "b1"
}
b[3]
   "b0"
"""
# A loop of words between sentence marks, as HParse writes it.
NETWORK = """VERSION=1.0
N=7 L=9
I=0 W=SENT-START
I=1 W=!NULL
I=2 W=AB
I=3 W=BA
I=4 W=A
I=5 W=!NULL
I=6 W=SENT-END
""" + "".join(
    f"J={n} S={pair[0]} E={pair[1]}\n"
    for n, pair in enumerate(["01", "12", "13", "14", "25", "35", "45", "51", "56"])
)


def state_of(name):
    """The first state that `TREES` gives a model."""
    phone = name.split("-")[-1].split("+")[0]
    return phone + str(int(name.endswith("+a") or (phone == "a" and name.startswith("a-"))))


def mmf_text(names):
    def gaussian(mean):
        return f"<MEAN> 2\n {mean} 0.0\n<VARIANCE> 2\n 1.0 1.0\n"

    text = '~o <STREAMINFO> 1 2 <VECSIZE> 2<NULLD><USER><DIAGC>\n~t "T"\n<TRANSP> 4\n'
    text += "0 1 0 0\n0 0.6 0.4 0\n0 0 0.7 0.3\n0 0 0 0\n" + f'~s "quiet"\n{gaussian(0.0)}'
    for phone, variant in itertools.product("ab", (0, 1)):
        mean = CENTRE[phone] + 0.3 * variant
        text += f'~s "{phone}{variant}"\n<NUMMIXES> 3\n<MIXTURE> 1 0.25\n{gaussian(mean - 0.5)}'
        text += f"<MIXTURE> 3 0.75\n{gaussian(mean + 0.5)}"
    begin = '~h "{}"\n<BEGINHMM>\n<NUMSTATES> {}\n<STATE> 2\n~s "{}"\n'
    text += begin.format("sp", 3, "quiet") + "<TRANSP> 3\n0 0.3 0.7\n0 0.8 0.2\n0 0 0\n<ENDHMM>\n"
    for name in ("sil", *names):
        first = "quiet" if name == "sil" else state_of(name)
        text += (
            begin.format(name, 4, first) + f'<STATE> 3\n~s "{first.replace("1", "0")}"\n~t "T"\n<ENDHMM>\n'
        )
    return text


def spoken(rng, words):
    phones = ["sil", *" ".join(WORDS[word] for word in words).split(), "sil"]
    centres = np.repeat([CENTRE[phone] for phone in phones], 4)
    return (np.stack([centres, 0 * centres], axis=1) + 0.4 * rng.normal(size=(len(centres), 2))).astype("f4")


def write_system(folder, names=("a", "b"), trees=False):
    """Write hmmdefs, dict, wdnet, words.mlf and feats/u*.htk."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "hmmdefs").write_text(mmf_text(names))
    entries = "".join(f"{word} {phones} sp\n" for word, phones in WORDS.items())
    (folder / "dict").write_text(f"SENT-START [] sil\nSENT-END [] sil\n{entries}")
    (folder / "wdnet").write_text(NETWORK)
    if trees:
        (folder / "trees").write_text(TREES)
    rng, labels = np.random.default_rng(0), "#!MLF!#\n"
    for number, words in enumerate(SENTENCES):
        write_features(folder / "feats" / f"u{number}.htk", Features(spoken(rng, words), Kind("USER")))
        labels += "\n".join([f'"*/u{number}.lab"', *words, ".\n"])
    (folder / "words.mlf").write_text(labels)
    return folder
