import shutil
from pathlib import Path

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.formats.native import write_archive
from mbrjax.recipes.work.ownership import atomic_entries, claimed
from mbrjax.recipes.work.stages import Stages, check_skipped, open_output


def test_a_stage_is_done_once_for_each_input(tmp_path):
    calls = []

    def build(folder, skipped):
        calls.append(folder)
        skipped["too short"].append("a")

    for value in (1, 2, 1):
        stages = Stages(tmp_path)
        stages.run("first stage", {"value": np.array([value])}, build)
    assert len(set(calls)) == len(calls) == 2
    assert stages.skipped() == {"too short": ["a"]}
    assert list(stages.seconds()) == ["first stage"]


def test_an_interrupted_stage_is_given_its_folder_again(tmp_path):
    def interrupted(folder, skipped):
        (folder / "checkpoint").touch()
        (folder / ".features.01234567.partial").touch()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), open_output(tmp_path) as stages:
        stages.run("stage", 1, interrupted)
    found = []
    with open_output(tmp_path) as stages:
        stages.run("stage", 1, lambda folder, _: found.extend(path.name for path in folder.iterdir()))
    assert sorted(found) == ["checkpoint", "sources.mbrjax"]


def test_a_second_run_is_refused_until_the_first_ends(tmp_path):
    with open_output(tmp_path), pytest.raises(InputError, match="another run"), open_output(tmp_path):
        pass
    with open_output(tmp_path) as stages:
        assert stages.folder.parent == tmp_path


def test_files_of_others_are_never_replaced(tmp_path):
    (tmp_path / "results.json").write_text("mine")
    with pytest.raises(InputError, match="did not write"), open_output(tmp_path):
        pass
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_too_many_skipped_utterances_stop_a_run():
    check_skipped({"silent": ["a"], "short": ["b"]}, 10, 0.2)
    with pytest.raises(InputError, match=r"2 of 9 utterances were skipped \(silent: 1; short: 1\)"):
        check_skipped({"silent": ["a"], "short": ["b"]}, 9, 0.2)


def test_a_damaged_or_empty_marker_gives_us_no_one_s_files(tmp_path):
    (tmp_path / "results.json").write_text("mine")
    for content, cause in (("", "did not write"), ("mbrjax out", "is damaged")):
        (tmp_path / ".mbrjax").write_text(content)
        with pytest.raises(InputError, match=cause), open_output(tmp_path):
            pass


def test_a_stage_is_done_again_whichever_byte_of_its_archive_is_flipped(tmp_path, caplog):
    def run():
        stage = Stages(tmp_path).run(
            "stage", 1, lambda at, _: write_archive(at / "a.mbrjax", "a", [("id", 1)])
        )
        return stage.folder / "a.mbrjax"

    whole = (path := run()).read_bytes()
    for at in range(len("mbrjax a "), len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :])
        assert run().read_bytes() == whole
    assert "a.mbrjax is damaged or lost, so its stage is done again" in caplog.text


def test_the_work_of_other_code_is_reused_and_said_to_be(tmp_path, monkeypatch, caplog):
    built = []

    def run(source):
        monkeypatch.setattr("mbrjax.recipes.work.stages.source_digest", lambda: source)
        stages = Stages(tmp_path)
        stages.run("finished", 1, lambda *_: built.append(source))
        (stages.place("checkpointed", 1).folder / source).mkdir(exist_ok=True)
        stages.place("made anew", 1)
        return stages.from_other_code

    assert run("first") == run("first") == set() and not caplog.text
    assert run("edited") == {"finished", "checkpointed"}
    assert caplog.text.count("source has changed") == 1 and str(tmp_path) in caplog.text
    assert run("first") == {"checkpointed"}
    assert built == ["first"]


def test_a_kill_at_any_rename_leaves_one_run_s_results_and_the_next_claim_makes_them_whole(
    tmp_path, monkeypatch
):
    out, copies, rename = tmp_path / "out", [], Path.replace
    old = dict.fromkeys(("ml/model", "recogniser.json", "results.json", "stale", "transforms"), "old")
    new = dict.fromkeys(old.keys() - {"stale"} | {"added"}, "new")
    names = [name.partition("/")[0] for name in old | new]

    def write(files):
        with claimed(out, names, "run"), atomic_entries(out, stale=["stale"]) as folder:
            (folder / "ml").mkdir()
            for name, text in files.items():
                (folder / name).write_text(text)

    def read(folder):
        return {name: (folder / name).read_text() for name in old | new if (folder / name).exists()}

    def copying_first(path, target):
        copies.append(shutil.copytree(out, tmp_path / str(len(copies))))
        return rename(path, target)

    write(old)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying_first)
        write(new)
    assert read(out) == new and len(copies) > len(names)
    for copy in copies:
        left = read(copy)
        whole = new if "new" in left.values() else old
        assert left.items() <= whole.items()
        assert "results.json" not in left or left == whole
        assert "recogniser.json" not in left or "transforms" in left
        with claimed(copy, (), "run"):
            assert read(copy) in (old, new) and not list(copy.glob(".mbrjax?*"))
