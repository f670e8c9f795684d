from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the project that holds the reference problems and public controllers."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "controllers").is_dir():
        pytest.skip("the public controllers are not in ../shared")
    return folder
