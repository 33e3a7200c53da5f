import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Test workers and the commands that they start each get one core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("MARL_ZOO_CACHE", str(Path(__file__).parents[1] / ".kernel_cache"))

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `marl-zoo ...` in this process, inside tmp_path, and return a `Result`."""
    from support import run_command

    monkeypatch.chdir(tmp_path)
    return lambda *arguments: run_command(arguments, capsys)
