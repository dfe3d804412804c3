import shutil
import signal

import pytest

import fastbilevel as fb
from fastbilevel.search import best_cell
from tests.support.datasets import OWN


def pytest_configure():
    # A shell starts a background job with SIGINT ignored, and child processes would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Or the order of the tests would decide which of them meet the screen.
    best_cell._values_before_screening = 0


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """What `fastbilevel demo --write` writes. Tests share it, so change only a copy."""
    folder = tmp_path_factory.mktemp("demo")
    fb.demo_data(folder)
    return folder


@pytest.fixture
def example_folder(demo_folder, tmp_path, monkeypatch):
    """The working directory that the manual's examples assume, with `demo/` and `data/`."""
    shutil.copytree(demo_folder, tmp_path / "demo")
    shutil.copytree(OWN, tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path
