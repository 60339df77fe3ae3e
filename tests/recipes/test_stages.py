import numpy as np
import pytest

from mbrjax.acoustic.gmm import Gmm
from mbrjax.errors import InputError
from mbrjax.recipes.work import checkpoint
from mbrjax.recipes.work.checkpoint import Checkpoints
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
    assert found == ["checkpoint"]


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


def gmm_of(value):
    return Gmm(np.zeros(0, np.float32), np.full((3, 2), value, np.float32), np.ones((3, 2)), (1, value))


def test_checkpoints_keep_static_fields_and_types_and_drop_old_steps(tmp_path):
    checkpoints = Checkpoints(tmp_path, Gmm, keep=2)
    assert checkpoints.latest() is None
    for step in (8, 9, 10):
        checkpoints.save(step, gmm_of(step))
    assert checkpoints.steps() == [9, 10]
    gmm = checkpoints.latest(at_most=9)
    assert (gmm.sizes, gmm.log_weight.shape, gmm.variance.dtype) == ((1, 9), (0,), np.float64)
    np.testing.assert_array_equal(gmm.mean, gmm_of(9).mean)


def test_a_truncated_checkpoint_gives_way_to_the_one_before(tmp_path, caplog):
    checkpoints = Checkpoints(tmp_path, Gmm)
    checkpoints.save(1, gmm_of(1))
    checkpoints.save(2, gmm_of(2))
    for path in [path for path in (tmp_path / "2").rglob("*") if path.is_file() and path.stat().st_size]:
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2])
        caplog.clear()
        gmm = checkpoints.latest()
        np.testing.assert_array_equal(gmm.mean, gmm_of(1).mean)
        assert "damaged" in caplog.text
        path.write_bytes(whole)
    assert checkpoints.latest().sizes == (1, 2)


def test_a_newer_checkpoint_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 99)
    Checkpoints(tmp_path, Gmm).save(1, gmm_of(1))
    with pytest.raises(InputError, match="checkpoint file has format version 99"):
        Checkpoints(tmp_path, Gmm).latest()


def test_a_checkpoint_stays_in_its_folder_whatever_that_is_called(tmp_path):
    Checkpoints(tmp_path / "a #1 [é]?%20|b", Gmm).save(1, gmm_of(1))
    (folder,) = tmp_path.iterdir()
    assert Checkpoints(folder, Gmm).latest().sizes == (1, 1)
    assert Checkpoints(folder.rename(tmp_path / "moved"), Gmm).latest().sizes == (1, 1)
