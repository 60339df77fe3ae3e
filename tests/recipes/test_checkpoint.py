from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

from mbrjax import Checkpoints, Gmm, InputError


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


@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_newer_checkpoint_is_refused_by_name_and_never_passed_over_replaced_or_dropped(tmp_path, step):
    checkpoints = Checkpoints(tmp_path, Gmm, keep=1)
    checkpoints.save(1, gmm_of(1))
    (tmp_path / "2").mkdir()
    (tmp_path / "2/version").write_text("mbrjax checkpoint 2\n")  # and the rest in some other layout
    for call in (
        checkpoints.latest,
        lambda: checkpoints.restore(step),
        lambda: checkpoints.save(step, gmm_of(1)),
    ):
        with pytest.raises(InputError, match="checkpoint file has format version 2"):
            call()
    assert sorted(path.parent.name for path in tmp_path.glob("*/version")) == ["1", "2"]


def test_another_program_s_numbered_folders_are_left_alone(tmp_path):
    (tmp_path / "1").mkdir()
    (tmp_path / "1/_METADATA").write_text("mine")
    checkpoints = Checkpoints(str(tmp_path), Gmm, keep=1)
    checkpoints.save(2, gmm_of(2))
    with pytest.raises(InputError, match="not replaced"):
        checkpoints.save(1, gmm_of(1))
    assert checkpoints.steps() == [2] and (tmp_path / "1/_METADATA").read_text() == "mine"


def test_a_step_outlasts_a_failure_to_replace_it_and_a_stray_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    checkpoints = Checkpoints(tmp_path, Gmm)
    checkpoints.save(1, gmm_of(1))
    monkeypatch.setattr("orbax.checkpoint.PyTreeCheckpointHandler.save", full)
    with pytest.raises(InputError, match="No space left"):
        checkpoints.save(1, gmm_of(2))
    (tmp_path / "1/.DS_Store").touch()
    assert checkpoints.latest().sizes == (1, 1) and [path.name for path in tmp_path.iterdir()] == ["1"]


@dataclass
class Lattice:
    """A user's own, with the name of one of ours and a loose annotation."""

    weights: int
    gmm: None | Gmm  # noqa: RUF036


def test_a_user_s_state_comes_back_as_it_was_and_another_type_is_named(tmp_path):
    Checkpoints(tmp_path, Lattice).save(0, Lattice(jnp.array([np.nan, 3], jnp.bfloat16), gmm_of(1)))
    state = Checkpoints(tmp_path, Lattice).latest()
    assert (state.weights.dtype, state.weights[1], state.gmm.sizes) == (jnp.bfloat16, 3, (1, 1))
    with pytest.raises(InputError, match="'gmm', which Gmm lacks"):
        Checkpoints(tmp_path, Gmm).latest()


def test_a_checkpoint_stays_in_its_folder_whatever_that_is_called(tmp_path):
    Checkpoints(tmp_path / "a #1 [é]?%20|b", Gmm).save(1, gmm_of(1))
    (folder,) = tmp_path.iterdir()
    assert Checkpoints(folder, Gmm).latest().sizes == (1, 1)
    assert Checkpoints(folder.rename(tmp_path / "moved"), Gmm).latest().sizes == (1, 1)
