"""`run`, `train` and `adapt` under kills, full disks, damaged stages and other people's files."""

import errno
import json
import os
import random
import resource
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from mbrjax.cli.main import main
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.work.stages import open_output
from tests.support.htk import write_system
from tests.support.kaldi import ToyKaldi

SMALL = ["--ml.monophone_iterations=3", "--ml.trees=1", "--ml.triphone_iterations=1", "--ml.passes=2"]
FIXED = ["--mbr.iterations=1", "--search.lm_weight=10", "--search.word_penalty=0"]


@dataclass
class Job:
    arguments: list
    change: str  # a flag that gives another model
    finished: Path

    def __call__(self, out, *flags):
        return main([*self.arguments, "--quiet", f"--out={out}", *flags])


@pytest.fixture(scope="module", params=["run", "train", "adapt"])
def job(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "run":
        write_demo_corpus(folder / "corpus", train_speakers=4, test_speakers=1, utterances_per_speaker=5)
        arguments, change = [f"--corpus={folder / 'corpus'}", *SMALL, *FIXED], "--mbr.iterations=2"
    elif request.param == "train":
        toy = ToyKaldi(folder / "kaldi")
        arguments, change = [*toy.write(*toy.utterances()), "--mbr.iterations=1"], "--mbr.iterations=2"
    else:
        toy = write_system(folder / "htk")
        arguments = [f"--model={toy}", f"--features={toy / 'feats'}", f"--grammar={toy / 'wdnet'}"]
        arguments += ["--write-models", "--adapt.min_frames=5", "--adapt.form=bias", "--adapt.passes=1"]
        change = "--adapt.method=cmllr"
    job = Job([request.param, *arguments], change, folder / "finished")
    assert job(job.finished) == 0
    return job


@pytest.fixture
def out(job, tmp_path):
    return shutil.copytree(job.finished, tmp_path / "out")


def products(out):
    """Every file that is left for the user, hidden ones too, but for those that hold times."""
    files = {path.relative_to(out): path for path in out.rglob("*") if path.is_file()}
    timed = ("stages", "results.json", "report.html")
    return {name: path.read_bytes() for name, path in files.items() if name.parts[0] not in timed}


def test_what_a_kill_leaves_at_any_rename_resumes_to_the_same_files(job, tmp_path, monkeypatch):
    """A copy of the folder is just what a kill would leave: no `finally` has tidied it."""
    copies = []

    def copying_first(rename):
        def renamed(path, target):
            copies.append(shutil.copytree(tmp_path / "out", tmp_path / str(len(copies))))
            return rename(path, target)

        return renamed

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying_first(Path.replace))
        assert job(tmp_path / "out") == 0
        first = len(copies)
        assert job(tmp_path / "out") == 0  # which moves the earlier results aside
    rng = random.Random(0)
    for copy in rng.sample(copies[:first], 2) + rng.sample(copies[first:], 2):
        assert job(copy) == 0
        assert products(copy) == products(job.finished)
        assert not list(copy.rglob("*.partial"))


def test_a_disk_that_fills_at_the_last_file_spares_all_earlier_results(job, out, monkeypatch, capsys):
    rename = Path.replace

    def full(path, target):
        if Path(target).name == "results.json":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", full)
    assert job(out, job.change) == 1
    assert capsys.readouterr().err.splitlines()[-1].endswith("No space left on device")
    assert products(out) == products(job.finished)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # TensorStore's other writes
def test_writes_that_the_system_refuses_take_one_line_and_the_next_run_goes_on(job, out, capsys):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        status = job(out, job.change)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert capsys.readouterr().err.splitlines()[-1].endswith("File too large")
    assert products(out) == products(job.finished)
    assert job(out, job.change) == 0
    assert products(out) != products(job.finished)


@pytest.mark.parametrize("pattern", ["*/*.mbrjax", "*/done.json"])
def test_truncated_stages_are_done_again(job, out, pattern, capsys):
    for path in (out / "stages").glob(pattern):
        os.truncate(path, path.stat().st_size // 2)
    assert job(out) == 0
    assert "done again" in capsys.readouterr().err
    assert products(out) == products(job.finished)


def test_stages_with_a_flipped_byte_are_done_again(job, out, capsys):
    for path in (out / "stages").glob("*/*.mbrjax"):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    assert job(out) == 0
    assert "done again" in capsys.readouterr().err
    assert products(out) == products(job.finished)


def test_a_folder_in_use_is_refused(job, out, capsys):
    with open_output(out, ()):
        assert job(out, job.change) == 1
    assert "another run is using" in capsys.readouterr().err
    assert products(out) == products(job.finished)


def test_no_name_that_we_would_write_is_taken_from_another(job, tmp_path, capsys):
    for name in {path.name for path in job.finished.iterdir()} - {".mbrjax"}:
        with open_output(tmp_path / name, ("other",)):  # as if another command had used the folder
            pass
        (tmp_path / name / name).write_text("mine")
        said = "is left as it is" if job(tmp_path / name) == 0 else f"{name!r}, which mbrjax did not write"
        assert said in capsys.readouterr().err
        assert (tmp_path / name / name).read_text() == "mine"


def test_another_commands_results_are_not_replaced(job, tmp_path, capsys):
    with open_output(tmp_path, ("results.json", "stages"), command="other"):
        (tmp_path / "stages").mkdir()
        (tmp_path / "results.json").write_text("{}")
    assert job(tmp_path) == 1
    assert "'results.json' from `mbrjax other`" in capsys.readouterr().err
    assert (tmp_path / "results.json").read_text() == "{}"


def test_the_files_of_others_stay(job, out):
    (out / "notes.txt").write_text("mine")
    assert job(out) == 0
    assert products(out) == products(job.finished) | {Path("notes.txt"): b"mine"}
    assert json.loads((out / "results.json").read_text())["version"] == 1
