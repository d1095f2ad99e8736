import functools
import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import settings
from typer.testing import CliRunner

import hwrjax
from experiments.peers.rapidocr_files import MODELS
from hwrjax.cli.commands import app
from hwrjax.storage.cache import use_compilation_cache
from tests.factories import TOWNS

pytest_plugins = ["tests.browsers"]
QUICK_COMPILER = [
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,-disable-lsr,-enable-misched=false,"
    "-force-vector-interleave=1,-enable-epilogue-vectorization=false",
]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# The pretrained weights come from rapidocr. A test that downloads starts a hub of its own.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["HWRJAX_WEIGHTS"] = str(MODELS)
# The tests start Python many times, and each start would compile JAX's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Tracing makes many objects that last, and the collector would keep walking over them.
gc.set_threshold(50_000, 20, 20)
# Compiling takes most of the tests' time. CI runs the search's oracles again with `XLA_FLAGS=`.
if jaxlib.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILER))
jax.config.update("jax_num_cpu_devices", 4)


def pytest_configure(config):
    """Give the run a new cache, which its workers and subprocesses share, and CI's runs."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["HWRJAX_CACHE"] = os.environ.get("HWRJAX_TEST_CACHE", folder.name)
        os.environ["HF_HUB_CACHE"] = str(Path(folder.name, "hub"))
    use_compilation_cache()


def pytest_make_parametrize_id(val, argname):
    """A file's bytes may hold the time at which it was made, and the workers must agree on ids."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def no_lines_of_progress(monkeypatch):
    """Only a slow run prints them."""
    monkeypatch.setattr("hwrjax.cli.console._LOG_SECONDS", float("inf"))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the real handwriting in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """Gives the file of a bundled model as an earlier release had it."""

    @functools.cache
    def model_file(name, commit):
        wanted = f"{commit}:hwrjax/bundled/{name}.safetensors"
        path = tmp_path_factory.mktemp("released") / f"{name}.safetensors"
        try:
            content = subprocess.check_output(["git", "show", wanted], cwd=Path(__file__).parent)
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs the git history")
        path.write_bytes(content)
        return path

    return model_file


@pytest.fixture(scope="session")
def smollm():
    """The folder of the default language model, from the real hub or its usual cache."""
    script = "import hwrjax.formats.causal_models as m; print(m._fetched(m.DEFAULTS['en']))"
    online = {k: x for k, x in os.environ.items() if k not in ("HF_HUB_OFFLINE", "HF_HUB_CACHE")}
    done = subprocess.run(
        [sys.executable, "-c", script], env=online, capture_output=True, text=True
    )
    if done.returncode:
        pytest.skip("needs a download from Hugging Face")
    return Path(done.stdout.strip())


@pytest.fixture(scope="session")
def neural():
    return hwrjax.load_model()


@pytest.fixture(scope="session")
def hybrid():
    return hwrjax.load_model("hybrid")


@pytest.fixture(scope="session")
def towns():
    return hwrjax.load_lexicon(TOWNS)


@pytest.fixture
def towns_file(tmp_path):
    path = tmp_path / "towns.txt"
    path.write_text("\n".join(TOWNS), "utf-8")
    return path


@pytest.fixture
def cli():
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
