"""The manual is true: the tutorial runs as printed, and what the pages name exists."""

import json
import pkgutil
import re
import shlex
from pathlib import Path

import pytest

from mbrjax import MbrSettings, plan_batches
from mbrjax.cli.main import COMMANDS, command_parser, main
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.work.config import ALL_SECTIONS, load_config
from tests.support.examples import random_example, small_model

ROOT = Path(__file__).parents[1]
SUFFIXES = "mbrjax|json|txt|md|arpa|mlf|py"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def write_plain_corpus(folder, source):
    write_demo_corpus(source, train_speakers=6, test_speakers=1, utterances_per_speaker=6)
    tables = [(source / "train" / name).read_text().splitlines() for name in ("wav.scp", "text")]
    for index, (audio, text) in enumerate(zip(*tables, strict=True)):
        path = folder / f"speaker{index // 6 + 1}" / f"{index % 6 + 1:03}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        (source / audio.split()[1]).rename(path)
        path.with_suffix(".txt").write_text(text.split(maxsplit=1)[1].capitalize() + ".")
    (source / "lexicon.txt").rename(folder / "lexicon.txt")


def test_the_tutorial_runs_as_printed(tmp_path, monkeypatch):
    write_plain_corpus(tmp_path / "corpus", tmp_path / "source")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL)

    for line in "".join(blocks).splitlines():
        assert main(shlex.split(line)[1:]) == 0, line

    assert set(json.loads(Path("exp/results.json").read_text())["systems"]) == {"ml", "mbr", "adapted"}
    assert len(list(Path("alignments").rglob("*.TextGrid"))) == 36


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_files_and_settings_exist(page):
    text = page.read_text("utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    files = [ROOT / name for name in re.findall(r"\b(?:configs/[\w-]+\.toml|experiments/\w+\.py)", text)]
    assert [path for path in links + files if not path.exists()] == []
    keys = re.findall(rf"(?:--|`)({'|'.join(ALL_SECTIONS)})\.(?!{SUFFIXES})(\w+)", text)
    assert [key for key in keys if key[1] not in ALL_SECTIONS[key[0]].__dataclass_fields__] == []
    for name in re.findall(r"`(mbrjax(?:\.\w+)+)", text):
        pkgutil.resolve_name(name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_printed_command_is_taken(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for name, rest in re.findall(rf"^ *mbrjax ({'|'.join(COMMANDS)}) (.*)", text, re.MULTILINE):
        if "[" not in rest:  # or it is a synopsis
            command_parser(name).parse_args(shlex.split(rest.partition(" > ")[0], comments=True))


@pytest.mark.parametrize("name", ["criteria", "frame-discrimination"])
def test_the_scripts_run(name):
    model = small_model()
    names = {"model": model, "examples": [random_example(model, seed) for seed in range(2)]}
    names |= {"settings": MbrSettings(), "plan_batches": plan_batches}
    for script in re.findall(
        r"```python\n(.*?)```", (ROOT / f"docs/{name}.md").read_text("utf-8"), re.DOTALL
    ):
        exec(script, names)
    assert sum(batch.summary().utterances for batch in names["batches"]) == 2


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_each_config_loads_and_changes_something(path):
    assert load_config(path) != load_config()
