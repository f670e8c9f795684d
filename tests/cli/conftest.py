import os
import shutil

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jnbf_bridges import cli
from tests.cli.driving import JNBF, Outcome, finish, start


@pytest.fixture(scope="session")
def cache_home(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="session")
def environment(cache_home):
    """For a child process."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    return inherited | {"XDG_CACHE_HOME": str(cache_home)}


@pytest.fixture(scope="session")
def first_run(environment, tmp_path_factory):
    """The double integrator's folder and outcome, from a real process. It fills the cache for the rest."""
    folder = tmp_path_factory.mktemp("first")
    outcome = finish(start([*JNBF, "certify", "double_integrator", "--json"], environment, folder))
    assert outcome.code == 0, outcome.err
    return folder / outcome.json["folder"], outcome


@pytest.fixture
def certified(first_run, tmp_path):
    """A copy of that result, free to change."""
    return shutil.copytree(first_run[0], tmp_path / "certified")


@pytest.fixture
def jnbf(cache_home, tmp_path, monkeypatch, capfd):
    """Runs a command in this process and an empty folder, with the children's cache."""
    monkeypatch.chdir(tmp_path)
    shared = {
        "jax_compilation_cache_dir": str(cache_home / "jnbf" / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_min_entry_size_bytes": 0,
    }

    def configure(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    def run(*arguments):
        capfd.readouterr()
        return Outcome(cli.run(list(map(str, arguments))), *capfd.readouterr())

    before = {name: getattr(jax.config, name) for name in shared}
    configure(shared)
    yield run
    configure(before)
