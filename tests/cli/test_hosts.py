"""`train` and `run` on four devices, and as two processes on the loopback interface."""

import argparse
import ipaddress
import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.cli.hosts import add_host_flags, cluster_options
from mbrjax.cli.main import main
from mbrjax.errors import InputError
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.native import Archive
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models.recogniser import load_recogniser
from mbrjax.risk.batch import Batch
from tests.support.audio import damage_middle
from tests.support.htk import write_system
from tests.support.kaldi import ToyKaldi

PATIENCE = 300  # seconds

# The program, but killed as it begins its third pass.
DOOMED = """
import itertools, os, signal, sys
from mbrjax.cli.main import main
from mbrjax.recipes.training.plans import Plans

passes, statistics = itertools.count(1), Plans.statistics
def fatal(*given):
    if next(passes) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return statistics(*given)
Plans.statistics = fatal
sys.exit(main())
"""


def start(arguments, devices=1, program=("-m", "mbrjax")):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, *program, *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def finish(*processes):
    """Return each one's status, output and errors."""
    try:
        streams = [process.communicate(timeout=PATIENCE) for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [(process.returncode, *own) for process, own in zip(processes, streams, strict=True)]


def succeed(*processes):
    outcomes = finish(*processes)
    assert not any(status for status, _, _ in outcomes), outcomes
    return outcomes


def host_flags():
    """Return the flags of two processes. Their collectives listen wherever the machine's name points."""
    try:
        addresses = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        addresses = set()
    if not addresses or not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        pytest.skip("this machine's name does not resolve to the loopback interface alone")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [[f"--coordinator=127.0.0.1:{port}", "--hosts=2", f"--host-index={index}"] for index in range(2)]


def results_of(out):
    return json.loads((out / "results.json").read_text())


def plans_of(out):
    return [Archive(path, "plans", Batch) for path in sorted(out.glob("stages/planning-*/plans-*"))]


def assert_same_model(out, other):
    assert results_of(out)["risk"] == pytest.approx(results_of(other)["risk"], rel=1e-4)
    assert results_of(out)["skipped"] == results_of(other)["skipped"] == {"no features": 1}
    for got, want in zip(*(read_model(each / "final.mdl").moments() for each in (out, other)), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-4, atol=1e-4)


@pytest.fixture(scope="module")
def train(tmp_path_factory):
    toy = ToyKaldi(tmp_path_factory.mktemp("toy") / "exp")
    features, lattices, references = toy.utterances(12)
    del features["u3"]  # in the second host's share
    return ["train", *toy.write(features, lattices, references), "--mbr.iterations=3", "--mbr.tau=5"]


@pytest.fixture(scope="module")
def alone(train, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    assert main([*train, f"--out={out}"]) == 0
    assert results_of(out)["risk"][-1] < 0.99 * results_of(out)["risk"][0]
    return out


def test_four_devices_go_on_from_one_and_reach_the_same_model(train, alone, tmp_path):
    command = [*train, f"--out={tmp_path}", "--mbr.batch_frames=250"]
    assert main([*command, "--mbr.iterations=1"]) == 0
    ((_, _, log),) = succeed(start(command, devices=4))
    assert "resuming after iteration 1" in log
    assert_same_model(tmp_path, alone)


def test_plans_that_are_streamed_from_disk_give_the_same_model(train, alone, tmp_path, monkeypatch):
    monkeypatch.setattr("mbrjax.recipes.training.plans.RESIDENT_BYTES", 0)
    assert main([*train, f"--out={tmp_path}", "--mbr.batch_frames=250"]) == 0
    assert len(plans_of(tmp_path)[0]) > 2
    assert_same_model(tmp_path, alone)


def test_two_processes_agree_with_one_though_one_is_killed(train, alone, tmp_path):
    command = [*train, f"--out={tmp_path}"]
    first, second = host_flags()
    survivor, killed = finish(start([*command, *first], 2), start([*command, *second], 2, ("-c", DOOMED)))
    assert killed[0] == -9 and survivor[0] != 0 and "Traceback" not in survivor[2]
    assert not (tmp_path / "final.mdl").exists()

    leader, follower = succeed(*(start([*command, *flags], 2) for flags in host_flags()))
    assert "resuming after iteration 1" in leader[2]
    assert "The new model" in leader[1] and "The new model" not in follower[1]
    assert_same_model(tmp_path, alone)
    shares = [[batch.summary().utterances for batch in plans.values()] for plans in plans_of(tmp_path)]
    assert [sorted(share) for share in shares] == [[3, 3], [2, 3]]


@pytest.mark.parametrize(
    ("flag", "message"),
    [("--out={out}/other", "All must share --out"), ("--mbr.tau=7", "the hosts disagree")],
)
def test_hosts_that_differ_are_refused(train, tmp_path, flag, message):
    command, (first, second) = [*train, f"--out={tmp_path}"], host_flags()
    outcomes = finish(start([*command, *first]), start([*command, *second, flag.format(out=tmp_path)]))
    assert all(status != 0 for status, _, _ in outcomes)
    assert message in outcomes[0][2]


def test_a_run_on_two_processes_gives_the_same_systems(tmp_path):
    write_demo_corpus(tmp_path / "corpus", train_speakers=8, test_speakers=2, utterances_per_speaker=6)
    damage_middle(next(tmp_path.rglob("train00-001.wav")))  # in the second host's share
    command = [
        *("run", f"--corpus={tmp_path}/corpus", "--ml.monophone_iterations=6", "--ml.trees=1"),
        *("--ml.triphone_iterations=2", "--ml.passes=2", "--mbr.iterations=2", "--search.lm_weight=10"),
    ]
    one, two = tmp_path / "one", tmp_path / "two"
    succeed(*(start([*command, f"--out={two}", *flags]) for flags in host_flags()))
    assert main([*command, f"--out={one}"]) == 0
    for name in ("ml/acoustic.mbrjax", "ml/hyp.txt", "mbr/hyp.txt"):
        assert (one / name).read_bytes() == (two / name).read_bytes()
    assert results_of(two)["risk"] == pytest.approx(results_of(one)["risk"], rel=1e-4)
    got, want = (load_recogniser(out / "mbr").model.gmm.mean for out in (two, one))
    np.testing.assert_allclose(got, want, atol=2e-3)
    assert len(plans_of(two)) == 2
    assert results_of(two)["skipped"] == results_of(one)["skipped"] == {"unreadable audio": 1}


def options_of(*flags):
    parser = argparse.ArgumentParser()
    add_host_flags(parser)
    return cluster_options(parser.parse_args(flags))


def test_a_cluster_is_detected_only_on_request_and_the_coordinator_binds_where_it_is_told():
    assert options_of() is None
    options = options_of("--coordinator=127.0.0.1:9", "--hosts=2", "--host-index=0")
    assert options["cluster_detection_method"] == "deactivate"
    assert options["coordinator_bind_address"] == "127.0.0.1:9"
    assert options_of("--detect-hosts")["cluster_detection_method"] is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--hosts=2", "go together"),
        ("--coordinator=127.0.0.1 --hosts=2 --host-index=0", "HOST:PORT"),
        ("--coordinator=127.0.0.1:9 --hosts=2 --host-index=2", "one less than"),
    ],
)
def test_wrong_flags_are_named(flags, message):
    with pytest.raises(InputError, match=message):
        options_of(*flags.split())


def test_adaptation_on_four_devices_gives_one_device_s_transforms(tmp_path):
    system = write_system(tmp_path / "system")
    command = [
        *("adapt", f"--model={system}", f"--features={system / 'feats'}", f"--grammar={system / 'wdnet'}"),
        *("--speaker=kim", "--adapt.method=mbrlr", "--adapt.min_frames=20", "--adapt.form=bias"),
        *("--adapt.iterations=2", "--adapt.passes=1", "--adapt.classes=2"),
    ]
    assert main([*command, f"--out={tmp_path / 'one'}"]) == 0
    succeed(start([*command, f"--out={tmp_path / 'four'}"], devices=4))
    one, four = (
        Archive(tmp_path / name / "transforms.mbrjax", "transforms", SpeakerTransform)["kim"].means
        for name in ("one", "four")
    )
    assert abs(one[..., -1]).max() > 0.01
    np.testing.assert_allclose(four, one, atol=1e-4)
