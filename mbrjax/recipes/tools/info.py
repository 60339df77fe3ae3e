"""What a file holds, counted by reading all of it."""

import json
import logging
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.audio import audio_info, read_audio
from mbrjax.formats.detect import HTK, KALDI, OURS, detect, model_file
from mbrjax.formats.feature_config import read_feature_config
from mbrjax.formats.features import open_features
from mbrjax.formats.htk.mmf_reader import read_mmf
from mbrjax.formats.htk.slf import read_slf
from mbrjax.formats.htk.trees import read_trees
from mbrjax.formats.kaldi.lattices import read_lattice
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.kaldi.stream import Reader, open_object
from mbrjax.formats.kaldi.symbols import read_symbols
from mbrjax.formats.kaldi.tables import read_alignment, read_entries, read_matrix, table_files
from mbrjax.formats.kaldi.transitions import read_topology
from mbrjax.formats.kaldi.tree import read_tree
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.native import Archive, read_value
from mbrjax.formats.system import UnusableUtterance
from mbrjax.formats.text import read_lines, read_text
from mbrjax.formats.transcripts import read_transcripts
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.lattice.lattice import Lattice
from mbrjax.limits import MAX_UTTERANCE_SECONDS

Facts = dict[str, Any]

logger = logging.getLogger(__name__)


def describe(name: str, words: Path | None = None, acoustic_scale: float | None = None) -> Facts:
    """Return the kind, the format and the counts. The other arguments are for lattices' best paths."""
    kind, format_name = detect(name)
    if kind == "lattices":
        facts = _lattices(name, format_name, words, acoustic_scale)
    elif kind in _DESCRIBERS:
        facts = _DESCRIBERS[kind](name, format_name)
    elif format_name == OURS:
        facts = {"entries": len(Archive(Path(name), kind, tuple))}
    else:
        facts = {"entries": sum(1 for _ in read_lines(name))}
    return {"kind": kind, "format": format_name} | facts


def _model(name: str, format_name: str) -> Facts:
    path = model_file(Path(name))
    if format_name == KALDI:
        model = read_model(path)
        transitions, (gaussians, dimension) = model.transitions, model.precision.shape
        sizes = {"states": len(model.sizes), "gaussians": gaussians, "dimension": dimension}
        phones = {"phones": len(transitions.topology.entry_of), "transition_states": len(transitions.tuples)}
        return sizes | phones | {"transition_ids": transitions.num_ids}
    if format_name == HTK:
        models = read_mmf(path)
        sizes = {
            "states": len(models.states),
            "gaussians": sum(len(state.gaussians) for state in models.states),
        }
        return sizes | {"dimension": models.dim, "models": len(models.hmms), "feature_kind": str(models.kind)}
    from mbrjax.recipes.models.systems import OwnSystem

    own = OwnSystem(path).model
    sizes = {"states": own.gmm.num_states, "gaussians": own.gmm.num_gaussians, "dimension": own.gmm.dim}
    return sizes | {"phones": len(own.hmms.phones)}


def _features(name: str, format_name: str) -> Facts:
    features = read_entries(name, Reader.matrix) if format_name == KALDI else open_features(name).items()
    entries, frames, total, not_finite, widths = 0, 0, 0.0, 0, dict[int, int]()
    for _, matrix in features:
        entries, frames = entries + 1, frames + len(matrix)
        finite = np.isfinite(matrix)
        total, not_finite = total + matrix[finite].sum(dtype=np.float64), not_finite + int((~finite).sum())
        if matrix.size:
            widths[matrix.shape[1]] = widths.get(matrix.shape[1], 0) + matrix.size
    if len(widths) > 1:
        logger.warning("%s: its entries have several dimensions: %s", name, sorted(widths))
    if not_finite:
        logger.warning("%s: %d values are NaN or infinite", name, not_finite)
    dimension = max(widths, key=widths.__getitem__, default=0)
    mean = float(total / max(sum(widths.values()) - not_finite, 1))
    return {"entries": entries, "frames": frames, "dimension": dimension, "mean": round(mean, 6)}


def _lattices(name: str, format_name: str, words: Path | None, acoustic_scale: float | None) -> Facts:
    from mbrjax.formats.kaldi.alignment import word_lattice
    from mbrjax.formats.lattices import KALDI_ACOUSTIC_SCALE
    from mbrjax.lattice.paths import best_path
    from mbrjax.recipes.models.systems import own_lattices

    beside = table_files(name)[0][0].with_name("words.txt")
    words = words or (beside if format_name == KALDI and beside.is_file() else None)
    symbols = read_symbols(words) if words else {}

    def best_words(lattice: Lattice) -> list[str]:
        path = best_path(lattice, acoustic_scale or KALDI_ACOUSTIC_SCALE)
        return [symbols.get(word, str(word)) for word in path.words]

    found: list[tuple[int, int, list[str]]] = []
    if format_name == KALDI:
        for key, stored in read_entries(name, read_lattice):
            try:
                found.append((stored.num_states, stored.num_arcs, best_words(word_lattice(stored))))
            except UnusableUtterance as error:
                logger.warning("%s: %s has no best path: %s", name, key, error)
                found.append((stored.num_states, stored.num_arcs, []))
    elif format_name == HTK:
        for graph in read_slf(Path(name)):
            spelt, path = graph.words, []
            try:
                lattice = graph.lattice({word: index for index, word in enumerate(spelt)})
                path = best_path(lattice, acoustic_scale or graph.acoustic_scale, graph.word_penalty).words
            except InputError as error:  # such as a grammar's network, which has cycles
                logger.warning("%s, so it has no best path", error)
            found.append((graph.num_nodes, graph.num_arcs, [spelt[word] for word in path]))
    else:
        found = [(one.num_nodes, one.num_arcs, best_words(one)) for one in own_lattices(Path(name)).values()]
    nodes, arcs, paths = zip(*found, strict=True) if found else ((), (), ())
    return {"entries": len(found), "nodes": sum(nodes), "arcs": sum(arcs), "best_paths": list(paths)}


def _language_model(name: str, format_name: str) -> Facts:
    model = read_value(Path(name), "lm", NgramModel) if format_name == OURS else read_arpa(name)
    return {"ngrams": model.counts}


def _lexicon(name: str, format_name: str) -> Facts:
    lexicon = read_value(Path(name), "lexicon", Lexicon) if format_name == OURS else read_lexicon(name)
    return {
        "words": len(lexicon.words),
        "pronunciations": len(lexicon.pronunciations),
        "phones": len(lexicon.phones),
    }


def _sizes(entries: Iterable[tuple[str, np.ndarray]], unit: str) -> Facts:
    sizes = [len(values) for _, values in entries]
    return {"entries": len(sizes), unit: sum(sizes)}


def _tree(name: str, format_name: str) -> Facts:
    if format_name == HTK:
        trees = read_trees(Path(name))
        return {"leaves": len(trees.leaves), "questions": len(trees.questions), "trees": len(trees.trees)}
    tree = read_tree(name)
    return {"leaves": len(tree.pdfs), "context_width": tree.width, "central_position": tree.centre}


def _matrix(name: str, format_name: str) -> Facts:
    rows, columns = np.atleast_2d(read_matrix(name)).shape
    return {"rows": rows, "columns": columns}


def _transcripts(name: str, format_name: str) -> Facts:
    transcripts = read_transcripts(Path(name), format_name)
    if transcripts.timed is not None:
        recordings = {(word.recording, word.channel) for word in transcripts.timed}
        return {"entries": len(recordings), "words": len(transcripts.timed)}
    entries = [*(transcripts.utterances or {}).values(), *(part.words for part in transcripts.segments or [])]
    return {"entries": len(entries), "words": sum(map(len, entries))}


def _audio(name: str, format_name: str) -> Facts:
    rate, seconds = audio_info(name)
    is_read = seconds <= MAX_UTTERANCE_SECONDS  # or else its header is taken on trust
    samples = len(read_audio(name, rate)) if is_read else round(seconds * rate)
    return {"sample_rate": rate, "samples": samples, "seconds": round(samples / rate, 3)}


def _manifest(name: str, format_name: str) -> Facts:
    text = read_text(name).strip()
    try:
        records = (
            json.loads(text)
            if text[0] == "["
            else [json.loads(line) for line in text.split("\n") if line.strip()]
        )
    except (ValueError, RecursionError):
        raise InputError(
            f"{name}: this is not a manifest: a JSON list, or JSON with a record on each line"
        ) from None
    return {"entries": len(records)}


_DESCRIBERS: dict[str, Callable[[str, str], Facts]] = {
    "model": _model,
    "features": _features,
    "lm": _language_model,
    "lexicon": _lexicon,
    "tree": _tree,
    "matrix": _matrix,
    "transcripts": _transcripts,
    "audio": _audio,
    "manifest": _manifest,
    "alignments": lambda name, _: _sizes(read_entries(name, read_alignment), "frames"),
    "vectors": lambda name, _: _sizes(read_entries(name, Reader.vector), "values"),
    "symbols": lambda name, _: {"entries": len(read_symbols(name))},
    "topology": lambda name, _: {"phones": len(read_topology(open_object(name)).entry_of)},
    "feature settings": lambda name, _: {"settings": asdict(read_feature_config(Path(name)))},
}
