"""Only an InputError may come out of a parser, whatever the file holds.

For a longer search: MBRJAX_FUZZ_SECONDS=60 MBRJAX_FUZZ_SEED=1 pytest -s tests/test_fuzz.py
MBRJAX_FUZZ_SAMPLES='slf|tree' keeps to the samples whose names have that pattern.
"""

import os
import re

import pytest

from mbrjax.errors import InputError
from tests.support.fuzzing import Target, fuzz
from tests.support.samples import corpus_targets, text_targets
from tests.support.stored_samples import own_targets
from tests.support.toolkit_samples import htk_targets, kaldi_targets

SECONDS = float(os.environ.get("MBRJAX_FUZZ_SECONDS", 0))  # of CPU time, for each sample
SEED = os.environ.get("MBRJAX_FUZZ_SEED", "0")
SAMPLES = os.environ.get("MBRJAX_FUZZ_SAMPLES", "")
FAMILIES = {
    "text": text_targets,
    "corpus": corpus_targets,
    "kaldi": kaldi_targets,
    "htk": htk_targets,
    "own": own_targets,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_damaged_file_is_read_or_refused(family, tmp_path):
    (tmp_path / "samples").mkdir()
    faults = []
    for name, target in FAMILIES[family](tmp_path / "samples").items():
        if not re.search(SAMPLES, name):
            continue
        (tmp_path / name).mkdir()
        outcome = fuzz(target, f"{SEED} {name}", tmp_path / name, cases=25, seconds=SECONDS)
        print(f"{family} {name}: {outcome.cases} cases, {outcome.refused} refused, {outcome.seconds:.1f} s")
        faults += [f"{path}: {fault}" for fault, path in outcome.faults.items()]
    assert not faults, "\n".join(faults)


def test_the_harness_finds_a_crash_a_large_allocation_and_a_nameless_refusal(tmp_path):
    def read():
        if not bytes(2 * int(path.read_bytes())):
            raise InputError("it is empty")

    path = tmp_path / "size"
    path.write_text("8")
    outcome = fuzz(Target(path, read, b"8"), "0", tmp_path, cases=1500)
    assert {"ValueError", "MemoryError", "Nameless"} <= {fault.split()[0] for fault in outcome.faults}
