import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of measured and independently simulated reference data, which is not part of the project."""
    folder = os.environ.get("MUF_REFERENCE_DATA")
    if not folder:
        pytest.skip("MUF_REFERENCE_DATA is not set")
    return Path(folder).resolve()
