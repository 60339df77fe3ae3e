"""Kaldi's side of the benchmark, against mock programs."""

import gzip
import importlib
import sys
from argparse import Namespace
from pathlib import Path

import pytest

from mbrjax.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the benchmark needs POSIX")

# It notes its arguments, and reads and writes as a step of a pipe does.
MOCK = """#!/bin/sh
echo "${0##*/} $*" >> "${0%/*}/calls"
case "${0##*/}" in gmm-ismooth-stats) ;; *) cat > /dev/null ;; esac
[ "${0##*/}" = gmm-acc-stats2 ] || echo output
"""


@pytest.fixture
def kaldi(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    module = importlib.import_module("_bench_kaldi")
    monkeypatch.setattr(module, "use_one_core", lambda: None)
    return module


@pytest.fixture
def args(kaldi, tmp_path):
    bench, programs = tmp_path / "a $bench |", tmp_path / "my kaldi/src/gmmbin"
    for folder in (bench, programs):
        folder.mkdir(parents=True)
    for name in kaldi.FILES:
        (bench / name).write_bytes(gzip.compress(b"data"))
    for name in kaldi.PROGRAMS:
        (programs / name).write_text(MOCK)
        (programs / name).chmod(0o755)
    return Namespace(bench=bench, kaldi=tmp_path / "my kaldi", programs=programs)


def test_every_program_is_run_and_its_time_replaces_the_recorded_one(kaldi, args):
    rows = kaldi.compared(kaldi.measure(args) | {kaldi.PASS: {"cpu_s": 2.0}})
    calls = (args.programs / "calls").read_text().splitlines()
    assert sorted(call.split()[0] for call in calls) == sorted(kaldi.PROGRAMS * 3)
    assert "gmm-est-weights-ebw - num.acc den.acc new.mdl" in calls
    assert rows[kaldi.PASS]["times_faster"] == pytest.approx(rows[kaldi.KALDI_ITERATION]["cpu_s"] / 2)


def test_a_failing_or_missing_program_is_named(kaldi, args):
    (args.programs / "lattice-to-mpe-post").write_text("#!/bin/sh\necho bad lattice >&2; exit 1\n")
    with pytest.raises(InputError, match="bad lattice"):
        kaldi.measure(args)
    (args.programs / "gmm-acc-stats2").unlink()
    with pytest.raises(InputError, match="found no gmm-acc-stats2"):
        kaldi.measure(args)


def test_recorded_times_are_scaled_by_gzip(kaldi):
    rows = kaldi.compared({kaldi.GZIP: {"cpu_s": 2 * kaldi.RECORDED_GZIP}, kaldi.TRAIN: {"cpu_s": 6.1}})
    assert rows[kaldi.TRAIN]["times_faster"] == pytest.approx(4)
