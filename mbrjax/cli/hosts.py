"""The flags that make a command one process of a job on many hosts."""

import argparse
import atexit
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mbrjax.errors import InputError

if TYPE_CHECKING:
    from mbrjax.recipes.work.hosts import Hosts

HEARTBEAT_SECONDS = 20  # a host that is silent for so long is dead, and JAX stops the others
_LOST_HOST = re.compile(r"gloo|nccl|coordination|connection", re.IGNORECASE)


def add_host_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("many hosts (start the same command on each, with one shared --out)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where host 0 listens; it binds only there")
    group.add_argument("--hosts", type=int, metavar="N", help="the number of processes")
    group.add_argument("--host-index", type=int, metavar="I", help="this one's, from 0")
    group.add_argument(
        "--detect-hosts", action="store_true", help="let JAX ask a TPU pod, Slurm or Open MPI for those three"
    )


def cluster_options(args: argparse.Namespace) -> dict[str, Any] | None:
    """Return the arguments of `jax.distributed.initialize`, or None if this process works alone."""
    given = [value is not None for value in (args.coordinator, args.hosts, args.host_index)]
    if not args.detect_hosts:
        if not any(given):
            return None
        if not all(given):
            raise InputError("--coordinator, --hosts and --host-index go together")
    address = re.fullmatch(r"\S+:([0-9]{1,5})", args.coordinator or "")
    if given[0] and not (address and 0 < int(address[1]) < 1 << 16):
        raise InputError(f"--coordinator {args.coordinator}: expected HOST:PORT")
    if given[1] and given[2] and not 0 <= args.host_index < args.hosts:
        raise InputError(
            f"--host-index {args.host_index} is not from 0 to one less than --hosts {args.hosts}"
        )
    return {
        "coordinator_address": args.coordinator,
        "coordinator_bind_address": args.coordinator,
        "num_processes": args.hosts,
        "process_id": args.host_index,
        "cluster_detection_method": None if args.detect_hosts else "deactivate",
        "heartbeat_timeout_seconds": HEARTBEAT_SECONDS,
    }


@contextmanager
def joined_hosts(args: argparse.Namespace) -> Iterator["Hosts"]:
    """Join the job that the flags describe. This must come before any computation in JAX."""
    options = cluster_options(args)

    import jax

    from mbrjax.recipes.work.hosts import ALONE, Hosts

    if options is None:
        yield ALONE
        return
    try:
        jax.distributed.initialize(**options)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cannot join the other hosts: {str(error).splitlines()[0]}") from error
    hosts = Hosts(jax.process_index(), jax.process_count())
    # JAX 0.12's psum over CPU hosts hangs if their compiled code differs, even in the call stack it records.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if not hosts.is_first:  # the first reports progress for all
        logging.getLogger("mbrjax").setLevel(logging.WARNING)
    try:
        hosts.gather(None, None)  # connect now, while none has to wait long for another
        yield hosts
        hosts.gather(None, None)
    except BaseException as error:
        atexit.register(_leave_at_once)
        is_from_xla = isinstance(error, ValueError | RuntimeError) and not isinstance(error, InputError)
        if is_from_xla and _LOST_HOST.search(str(error)):
            raise InputError("another host has stopped. Start them all again to resume.") from error
        raise


def _leave_at_once() -> None:
    """JAX's own exit would wait for the other hosts, while they wait for this one's results."""
    sys.stderr.flush()
    os._exit(1)
