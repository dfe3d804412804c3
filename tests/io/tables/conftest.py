import pytest

from fastbilevel import read_readings


@pytest.fixture
def read(tmp_path):
    """Save `content` as a file, and read it."""

    def read(content, reader=read_readings, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, **options)

    return read
