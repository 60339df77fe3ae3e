import os
import subprocess
import sys

from mbrjax.cli import process
from mbrjax.cli.main import main
from mbrjax.cli.output import show_words
from mbrjax.recipes.run.report import format_report
from mbrjax.recipes.work.progress import track


def test_help_and_the_decoder_import_nothing_that_they_can_do_without():
    script = """
import contextlib, sys
from mbrjax.cli.main import main
for command in ([], ["run"], ["demo"], ["decode"]):
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
assert not {"jax", "numba"} & sys.modules.keys()
import mbrjax.recipes.models.decoding
assert "orbax.checkpoint" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_a_closed_pipe_ends_a_command_quietly(tmp_path):
    (tmp_path / "text").write_text("a one two\n")
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-m", "mbrjax", "score", tmp_path / "text", tmp_path / "text"]
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_compilation_cache_is_the_users_unless_it_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for home, name in (("folder", "JAX_COMPILATION_CACHE_DIR"), ("file", "NUMBA_CACHE_DIR")):
        monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path / home)})
        with process.compilation_caches():
            assert [key for key in os.environ if key.endswith("CACHE_DIR")] == [name]
    assert (tmp_path / "folder/mbrjax").is_dir()


def test_progress_is_silent_in_a_library_and_plain_in_a_log(capsys, monkeypatch):
    monkeypatch.setattr("mbrjax.recipes.work.progress.SECONDS_BETWEEN_LINES", 0)
    assert list(track("ab", "[red]")) == ["a", "b"]
    assert not capsys.readouterr().err
    with process.logging_to_stderr(quiet=False):
        assert list(track("abc", "[red]\x1b", costs=[2, 1, 1])) == ["a", "b", "c"]
    assert capsys.readouterr().err == "  [red]\\x1b: 75%, 0:00:00 left\n"


def test_words_and_ids_stay_text_in_the_report():
    text = "<script>alert(1)</script>"
    counts = dict.fromkeys(("wer", "errors", "words", "substitutions", "deletions", "insertions"), 0)
    results = {
        "systems": {"ml": counts},
        "risk": [0.0, 0.0],
        "speakers": {text: {"words": 1, "ml": 0}},
        "confusions": {"ml": [[text, None, 1]]},
        "skipped": {text: 1},
        "seconds": {text: 0},
        "cpu_seconds": {text: 0},
    }
    page = format_report(results, text)
    assert "<script" not in page
    assert page.count("&lt;script&gt;") == 6


def test_a_refusal_that_quotes_a_huge_word_stays_short(tmp_path, capsys):
    (tmp_path / "text").write_text(("x" * 50_000 + " one\n") * 2)
    assert main(["score", *[str(tmp_path / "text")] * 2]) == 1
    message = capsys.readouterr().err
    assert len(message) < 2100 and str(tmp_path) in message and "twice" in message


def test_a_name_with_spaces_is_parted_from_its_words_by_a_tab(capsys):
    for name, words in ("a.wav", ["one", "two"]), ("my a.wav", ["one", "two"]), ("b.wav", []):
        show_words(name, words)
    assert capsys.readouterr().out == "a.wav one two\nmy a.wav\tone two\nb.wav\n"
