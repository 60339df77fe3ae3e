"""A tiny Kaldi experiment, and lattices whose paths are known because they were put there."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import PhoneSet
from mbrjax.acoustic.tree import CENTRE, LEAF, LEFT, RIGHT, DecisionTree
from mbrjax.arrays import offsets_of
from mbrjax.estimate.topology import allowed_transitions, estimate_transitions, num_steps, phones_of
from mbrjax.estimate.tying import tie_hmms
from mbrjax.formats.kaldi.export import export_model
from mbrjax.formats.kaldi.lattices import FINAL, KaldiLattice, encode_lattice
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.kaldi.symbols import read_symbols
from mbrjax.formats.kaldi.tables import encode_array, write_archive
from mbrjax.language.lexicon import Lexicon, Pronunciation

DIM = 6
SLOT_FRAMES = 40
# ON may swallow the first phone of NOT, which only the next word can show.
SPELLINGS = [("A", "a"), ("ON", "o"), ("ON", "o n"), ("NOT", "n o t"), ("TA", "t a")]
LEXICON = Lexicon(tuple(Pronunciation(word, tuple(phones.split())) for word, phones in SPELLINGS), "sil")


def toy_model(rng, positions=True):
    """Each step of a speech phone asks one question: of its left, its own position, or its right."""
    phones = phones_of(LEXICON)
    if not positions:
        names, index = phones.base_names, np.arange(len(phones.base_names), dtype=np.int32)
        phones = PhoneSet(names, names, index, 0 * index, index, index == 0)
    allowed = allowed_transitions(phones, 5)
    steps = num_steps(allowed)
    root, nodes = np.full((len(steps), 5), -1), []
    for base, step in zip(*np.nonzero(np.arange(5) < steps[:, None]), strict=True):
        root[base, step], leaf = len(nodes), (LEAF, np.zeros(len(phones) + 1, bool), -1, -1)
        if base:
            asks = (LEFT, CENTRE, RIGHT)[step]
            answer = np.append(phones.position if asks == CENTRE else phones.context, 0) % 2 == 0
            nodes += [(asks, answer, len(nodes) + 1, len(nodes) + 2), leaf]
        nodes.append(leaf)
    asks, members, yes, no = map(np.array, zip(*nodes, strict=True))
    state = np.where(asks == LEAF, np.cumsum(asks == LEAF) - 1, -1)
    tree = DecisionTree(root[phones.base], asks, members, yes, no, state)
    hmms = tie_hmms(tree, phones, estimate_transitions(rng.uniform(0, 9, allowed.shape), allowed))
    sizes = tuple(rng.integers(1, 3, state.max() + 1).tolist())
    log_weight = -np.log(np.repeat(sizes, sizes))
    parts = log_weight, rng.normal(size=(sum(sizes), DIM)), rng.uniform(0.5, 2, (sum(sizes), DIM))
    return AcousticModel(Gmm(*(part.astype(np.float32) for part in parts), sizes), hmms, tree)


@dataclass(frozen=True)
class Spoken:
    """A stretch of a path: what is true of each of its frames, and its words with their first frames."""

    ids: tuple = ()
    states: tuple = ()
    words: tuple = ()
    cost: float = 0.0

    def __add__(self, other):
        later = tuple((word, start + len(self.ids)) for word, start in other.words)
        return Spoken(
            self.ids + other.ids, self.states + other.states, self.words + later, self.cost + other.cost
        )


class ToyKaldi:
    def __init__(self, folder, seed=0, positions=True, reordered=True):
        self.folder, self.rng, self.reordered = folder, np.random.default_rng(seed), reordered
        self.model, self.path = toy_model(self.rng, positions), folder / "final.mdl"
        export_model(self.path, self.model, LEXICON, None)
        self.transitions = read_model(self.path).transitions
        self.phone_ids = {name: n for n, name in read_symbols(folder / "phones.txt").items()}
        self.word_ids = {name: n for n, name in read_symbols(folder / "words.txt").items()}

    def _phone(self, left, phone, right, frames):
        hmms, transitions = self.model.hmms, self.transitions
        states = hmms.states[hmms.hmm_of[hmms.phones.context[left], phone, hmms.phones.context[right]]]
        steps = [0, int(self.rng.integers(1, 4)), 4] if hmms.phones.is_silence[phone] else [0, 1, 2]
        lengths, spoken = 1 + self.rng.multinomial(frames - 3, [1 / 3] * 3), Spoken()
        for step, following, length in zip(steps, [*steps[1:], -1], lengths, strict=True):
            wanted = self.phone_ids[hmms.phones.names[phone]], step, states[step]
            leaving = (transitions.tuples[transitions.state_of, :3] == wanted).all(axis=1)
            leaving[0] = False
            forward, loop = (
                int((leaving & (transitions.target_of == to)).argmax()) for to in (following, step)
            )
            run = (forward, *[loop] * (length - 1))
            spoken += Spoken(run if self.reordered else run[::-1], (int(states[step]),) * length)
        return spoken

    def _slot(self):
        """Two words, to lie between silences."""
        entries = [LEXICON.pronunciations[at] for at in self.rng.integers(len(SPELLINGS), size=2)]
        spellings = [self.model.hmms.phones.spell(entry.phones) for entry in entries]
        phones = [0, *spellings[0], *spellings[1], 0]
        count = len(phones) - 2
        lengths = 3 + self.rng.multinomial(SLOT_FRAMES - 3 * count, [1 / count] * count)
        spoken = sum((self._phone(*phones[at : at + 3], lengths[at]) for at in range(count)), Spoken())
        starts = 0, int(lengths[: len(spellings[0])].sum())
        words = tuple(zip((self.word_ids[entry.word] for entry in entries), starts, strict=True))
        return replace(spoken, words=words, cost=float(self.rng.uniform(0, 3)))

    def lattice(self):
        """Return a lattice whose arcs are cut anywhere and whose labels are early or late, and its paths."""
        pauses = [self._phone(0, 0, 0, 7) for _ in range(3)]
        slots = [[self._slot() for _ in range(3)] for _ in range(2)]
        arcs, fresh = [(0, 1, 0, 0.0, pauses[0].ids[:4]), (3, FINAL, 0, 0.0, pauses[2].ids[4:])], 4
        for at, slot in enumerate(slots):
            for spoken in slot:
                ids = np.array(pauses[at].ids[4:] + spoken.ids + pauses[at + 1].ids[:4])
                pieces = np.split(ids, np.sort(self.rng.integers(len(ids) + 1, size=3)))
                labels = np.zeros(4, int)
                labels[np.sort(self.rng.choice(4, 2, replace=False))] = [word for word, _ in spoken.words]
                states, fresh = [at + 1, fresh, fresh + 1, fresh + 2, at + 2], fresh + 3
                arcs += zip(states, states[1:], labels, [spoken.cost / 4] * 4, pieces, strict=False)
        src, dst, word, cost, strings = zip(*sorted(arcs, key=lambda arc: arc[0]), strict=True)
        lattice = KaldiLattice(
            0,
            fresh,
            *(np.array(column, np.int32) for column in (src, dst, word)),
            np.outer(cost, [1, 10]).astype(np.float32),
            offsets_of(np.array([len(string) for string in strings])),
            np.concatenate(strings).astype(np.int32),
        )
        return lattice, [pauses[0] + one + pauses[1] + two + pauses[2] for one, two in product(*slots)]

    def renumber(self, lattice):
        """Give a marked lattice the word ids of `LEXICON`, in place of those of words.txt."""
        own = {self.word_ids[word]: index for index, word in enumerate(LEXICON.words)}
        return replace(lattice, word=np.array([own.get(word, -1) for word in lattice.word], np.int32))

    def utterances(self, count=10):
        """Return features, lattices and reference paths by id."""
        features, lattices, references = {}, {}, {}
        for name in (f"u{n}" for n in range(count)):
            lattices[name], (references[name], *_) = self.lattice()
            means = self.model.gmm.mean[self.model.gmm.offsets[list(references[name].states)]]
            features[name] = (0.3 * means + self.rng.normal(size=means.shape)).astype(np.float32)
        return features, lattices, references

    def write(self, features, lattices, references):
        """Write the archives, and return the arguments of `mbrjax train`."""
        archives = {
            "features": ("feats.ark", {key: encode_array(matrix) for key, matrix in features.items()}),
            "lattices": ("lat.1.gz", {key: encode_lattice(one) for key, one in lattices.items()}),
            "alignments": (
                "ali.1.gz",
                {key: encode_array(np.array(one.ids)) for key, one in references.items()},
            ),
        }
        arguments = ["--model", str(self.path)]
        for flag, (name, entries) in archives.items():
            write_archive(self.folder / name, entries.items())
            arguments += [f"--{flag}", str(self.folder / name)]
        lines = (" ".join([key, *(str(word) for word, _ in one.words)]) for key, one in references.items())
        (self.folder / "text.int").write_text("\n".join(lines))
        return arguments
