"""Acoustic models from one toolkit's format to another's."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from mbrjax.errors import InputError
from mbrjax.formats import native
from mbrjax.formats.detect import HTK, KALDI, OURS, model_file
from mbrjax.formats.htk.mmf_reader import read_mmf
from mbrjax.formats.htk.mmf_writer import write_mmf
from mbrjax.formats.kaldi.model import read_model, write_model
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.recipes.tools.convert_request import Request
from mbrjax.recipes.work.ownership import exporting

logger = logging.getLogger(__name__)


def convert_model(request: Request) -> None:
    to, target, source = request.choose(KALDI, HTK, OURS), request.target, model_file(request.path)
    if to != request.source_format or to == OURS:
        return _export(request, source, to)
    target = target / source.name if target.is_dir() else target
    form: dict[str, Any] = {} if request.binary is None else {"binary": request.binary}
    if to == KALDI:
        return write_model(target, replace(read_model(source), **form))
    return write_mmf(target, replace(read_mmf(source), **form))


def _export(request: Request, source: Path, to: str) -> None:
    from mbrjax.features.bottleneck import BottleneckFrontEnd
    from mbrjax.formats.htk.export import export_model as export_to_htk
    from mbrjax.formats.kaldi.export import export_model as export_to_kaldi
    from mbrjax.recipes.models.systems import OwnSystem, load_system

    system, target = load_system(source, request.files), request.target
    if isinstance(system, OwnSystem) and system.recogniser and system.recogniser.first_pass:
        logger.warning(
            "%s: this model needs warped or transformed speech, and its first pass is not exported", source
        )
    if isinstance(system, OwnSystem) and isinstance(system.front_end, BottleneckFrontEnd) and to != OURS:
        raise InputError(f"{source}: this model needs its bottleneck network, which cannot be exported")
    folder = target if request.into_folder else target.parent
    if to == OURS:
        if request.to is None:
            raise InputError(f"{target}: say which format to write, with --to kaldi or --to htk")
        native.write_value(target, "acoustic", system.model)
        return
    if folder.resolve() == source.parent.resolve() and request.source_format != OURS:
        raise InputError(f"{folder}: the export could replace this model's own files; choose another folder")
    lexicon = system.lexicon or (read_lexicon(request.files.lexicon) if request.files.lexicon else None)
    if to == KALDI:
        with exporting(folder) as new:
            path = new / ("final.mdl" if request.into_folder else target.name)
            export_to_kaldi(path, system.model, lexicon, system.front_end, request.binary is not False)
    elif lexicon is None or (system.model.hmms.hmm_of < 0).all():
        raise InputError(f"{source}: a model needs its tree and a --lexicon to be exported to HTK")
    else:
        with exporting(folder) as new:
            export_to_htk(system.model, lexicon, new)
            if not request.into_folder:
                (new / "hmmdefs").replace(new / target.name)
