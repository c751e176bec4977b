from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


@pytest.fixture
def shared():
    """The folder of published matrices and reference figures beside the checkout, if any."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "codes").is_dir():
        pytest.skip("the published matrices are not beside the checkout")
    return folder
