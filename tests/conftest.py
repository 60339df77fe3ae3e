import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

# Workers and subprocesses inherit one cache, so each function compiles once and the user's is left alone.
if "MBRJAX_CACHE_DIR" not in os.environ:
    os.environ["MBRJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="mbrjax-tests-")
    atexit.register(shutil.rmtree, os.environ["MBRJAX_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(os.environ["MBRJAX_CACHE_DIR"]) / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("quick")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of real corpora and other tools' outputs, which is not part of the repository."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the reference data in ../shared/data")
    return SHARED_DATA
