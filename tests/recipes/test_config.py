from pathlib import Path

import pytest

from mbrjax.cli.main import main
from mbrjax.errors import InputError
from mbrjax.recipes.work.config import KEYS, Config, format_config, load_config


def test_flags_override_the_file_which_overrides_the_defaults(tmp_path):
    path = tmp_path / "config.toml"
    path.write_text("[mbr]\r\ntau = 25\r\nE = 4\r\niterations = 3\r\n", encoding="utf-16")
    mbr = load_config(path, {"mbr.E": "0.5", "mbr.iterations": "auto", "mbr.safeguard": "false"}).mbr
    assert (mbr.tau, mbr.E, mbr.iterations, mbr.safeguard, mbr.level) == (25, 0.5, None, False, "phone")


def test_a_given_weight_is_not_tuned():
    tuning = load_config(None, {"search.lm_weight": "9"}).tuning
    assert (tuning.lm_weight, tuning.word_penalty) == (False, True)


def test_a_written_config_reads_back(tmp_path):
    assert load_config() == Config()
    for config in (Config(), load_config(None, {"search.word_penalty": "-1", "ml.states": "7"})):
        (tmp_path / "config.toml").write_text(format_config(config))
        assert load_config(tmp_path / "config.toml") == config


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "configs").glob("*.toml")), ids=str)
def test_each_shipped_config_changes_something(path):
    assert load_config(path) != Config()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mbr]\niteratons = 3", "mbr.iteratons is not a setting; did you mean mbr.iterations"),
        ("tau = 3", "did you mean mbr.tau"),
        ("[mbr]\ntau = -1", "mbr.tau should be greater than or equal to 0, not -1"),
        ("[mbr]\niterations = 2.5", "mbr.iterations should be a valid integer"),
        ("[mbr]\nerror = 'wer'", "mbr.error should be 'snfe'"),
        ("[features]\nhigh_hz = nan", "should be a finite number"),
        ("[mbr]\nsplit = 'transition'\nboundaries = 'free'", "needs mbr.boundaries = held"),
        ("[mbr\n", "not valid TOML.*line 1"),
    ],
)
def test_a_mistake_takes_one_line(tmp_path, text, message):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(InputError, match=message) as raised:
        load_config(tmp_path / "config.toml")
    assert "\n" not in str(raised.value)


def test_a_misspelt_flag_takes_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "--corpus", "c", "--out", "o", "--search.lm-weight", "3"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "did you mean search.lm_weight?" in line


def test_help_lists_every_key(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["run", "--help"])
    text = capsys.readouterr().out
    assert all(f"--{key} " in text for key in KEYS if not key.startswith("codebreak."))
    assert "I-smoothing" in text
