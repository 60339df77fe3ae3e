"""Mean transforms for classes of pronunciation change (Venkataramani 2005, chapter 8).

A *change* b:s is the dictionary's phone b, spoken as s. Its model is b's, under its class's MLLR transform.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import PhoneSet
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.arrays import offsets_of, row_of_items
from mbrjax.errors import InputError
from mbrjax.estimate.affine import choose_form, free_entries, identity
from mbrjax.estimate.linear_regression import Classes, mllr_update, plan_regression
from mbrjax.estimate.ml import accumulate_alignments, make_gmm
from mbrjax.estimate.regression_tree import RegressionTree
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.recipes.training.ml import Features, align_all
from mbrjax.search.aligner import Aligner
from mbrjax.settings.adapt import AdaptSettings

ITERATIONS = 6
DELETED = "-"

Change = tuple[str, str]


def label_changes(
    dictionary: Sequence[str], spoken: Sequence[str], distance: Callable[[str, str], float]
) -> list[Change]:
    """Pair each dictionary phone with a spoken one, or with DELETED, at least total distance.

    A deletion or an insertion costs 1, and an inserted phone gets no label.
    """
    row: list[tuple[float, list[Change]]] = [(count, []) for count in range(len(spoken) + 1)]
    for phone in dictionary:
        before, row = row, [(row[0][0] + 1, [*row[0][1], (phone, DELETED)])]
        for said, diagonal, above in zip(spoken, before, before[1:], strict=False):
            paired = diagonal[0] + distance(phone, said), [*diagonal[1], (phone, said)]
            deleted, inserted = (above[0] + 1, [*above[1], (phone, DELETED)]), (row[-1][0] + 1, row[-1][1])
            row.append(min(paired, deleted, inserted, key=lambda option: option[0]))
    return row[-1][1]


@dataclass(frozen=True, eq=False)
class ChangeModel:
    """An acoustic model whose n-th phone is the n-th change."""

    changes: tuple[Change, ...]
    model: AcousticModel

    def lexicon(self, words: Sequence[str]) -> Lexicon:
        """Return a lexicon in which each change is a pronunciation of its word in `words`."""
        names = self.model.hmms.phones.names
        return Lexicon(tuple(Pronunciation(word, (name,)) for word, name in zip(words, names, strict=True)))

    @cached_property
    def _choices(self) -> tuple[Aligner, Mapping[str, int]]:
        lexicon = self.lexicon([phone for phone, _ in self.changes])
        return Aligner(self.model.hmms, lexicon), lexicon.word_ids

    def recognise(
        self, features: Float[np.ndarray, "frames dim"], dictionary: Sequence[str]
    ) -> list[str] | None:
        """Return how each phone was spoken, of the ways seen in training (eq. 8.2); None if none fits."""
        aligner, ids = self._choices
        if unseen := sorted(set(dictionary) - ids.keys()):
            raise InputError(f"no change of the phone {unseen[0]!r} was seen in training")
        path = aligner.align(self.model.gmm, features, [ids[phone] for phone in dictionary])
        return [self.changes[phone][1] for phone in path.require_marks().phone] if path else None


def train_changes(
    model: AcousticModel,
    features: Features,
    labels: Mapping[str, Sequence[Change]],
    class_of: Callable[[str, str], tuple[str, ...]],
    settings: AdaptSettings | None = None,
) -> ChangeModel:
    """Estimate a transform for each class. Labels name the model's own phones, silences included.

    `class_of(b, s)` is a path down a tree, such as ("vowel", "front"). A class with fewer frames than
    `settings.min_frames` takes the transform of the nearest one above it that has enough.
    """
    settings = settings or AdaptSettings()
    changes = tuple(sorted({change for own in labels.values() for change in own}))
    leaves = sorted({class_of(*change) for change in changes})
    nodes = sorted({leaf[:depth] for leaf in leaves for depth in range(len(leaf) + 1)})
    holds = np.array([[leaf[: len(node)] == node for leaf in leaves] for node in nodes])
    tree = RegressionTree(np.repeat(np.arange(len(leaves)), model.gmm.num_gaussians), holds)
    copied = _copy_for_classes(model, changes, np.array([leaves.index(class_of(*each)) for each in changes]))
    lexicon = ChangeModel(changes, copied).lexicon(copied.hmms.phones.names)
    transcripts = {name: [changes.index(change) for change in own] for name, own in labels.items()}

    adapted, mean, regressors = copied, np.asarray(copied.gmm.mean), plan_regression(copied.gmm, tree.leaf_of)
    transforms, classes = np.tile(identity(model.gmm.dim), (len(leaves), 1, 1)), None
    for _ in range(settings.iterations or ITERATIONS):
        aligned = align_all(adapted, lexicon, features, transcripts)
        frames = [(features[name], path.frame_states()) for name, path in aligned if path]
        if not frames:
            raise InputError(f"none of {len(labels)} utterances would align to its labels")
        stats, _ = accumulate_alignments(adapted.gmm, frames)
        if classes is None:
            count = np.asarray(stats.count, float)
            free = free_entries(
                choose_form(mean, count, count.sum(), settings).form, mean.shape[1], settings.blocks
            )
            node = tree.choose_nodes(mean, count, free, settings.min_frames)
            classes = Classes(*jax.device_put((node, holds[node], free)))
        transforms = np.asarray(mllr_update(regressors, classes, transforms, stats))
        adapted = replace(
            copied, gmm=SpeakerTransform(means=transforms, class_of=tree.leaf_of).adapt_gmm(copied.gmm)
        )
    return ChangeModel(changes, adapted)


def _copy_for_classes(model: AcousticModel, changes: Sequence[Change], leaf: np.ndarray) -> AcousticModel:
    """Return a model with a copy of every HMM and state for each class, and a phone for each change."""
    gmm, hmms, copies = model.gmm, model.hmms, int(leaf.max()) + 1
    if unknown := sorted({phone for phone, _ in changes} - set(hmms.phones.names)):
        raise InputError(f"the model has no phone {unknown[0]!r}")
    phone, names = np.array([hmms.phones.names.index(b) for b, _ in changes]), tuple(map(":".join, changes))
    own = np.arange(len(names), dtype=np.int32)
    phones = PhoneSet(names, names, own, 0 * own, hmms.phones.context[phone], hmms.phones.is_silence[phone])
    hmm_of = hmms.hmm_of[:, phone]
    states = [np.where(hmms.states < 0, -1, hmms.states + copy * gmm.num_states) for copy in range(copies)]
    log_weight, mean, variance = (
        np.concatenate([part] * copies) for part in jax.device_get(jax.tree.leaves(gmm))
    )
    return AcousticModel(
        make_gmm(log_weight, mean, variance, row_of_items(offsets_of(np.tile(gmm.sizes, copies)))),
        replace(
            hmms,
            phones=phones,
            hmm_of=np.where(hmm_of < 0, -1, hmm_of + leaf[:, None] * len(hmms.states)),
            states=np.concatenate(states),
            matrix_of=np.tile(hmms.matrix_of, copies),
        ),
    )
