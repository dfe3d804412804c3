"""The scan's screen changes no answer, and plumes that are not in memory are read once."""

import dask.array as da
import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.sources.candidates import response
from fastbilevel.sources.search import scan
from tests.support import cells


def answer(found):
    (source,) = found.sources
    return (*source.index, source.rate, *source.rate_interval)


@pytest.mark.parametrize("masked", [False, True])
def test_screened_blocks_of_any_shape_give_the_same_source_in_one_pass(masked, monkeypatch):
    plumes, readings = cells.smooth(1, 8, (12, 41, 53), noise=0.1)
    mask = np.random.default_rng(0).random(plumes.shape[1:]) < 0.7 if masked else None
    monkeypatch.setattr(scan, "_MOST_KEPT", 64)
    monkeypatch.setattr(response, "BLOCK_CELLS", 3000)
    expected = answer(fb.find_sources(plumes, readings, mask=mask, count=1))
    monkeypatch.setattr(scan, "_WORTH_A_SCREEN", 0)
    assert answer(fb.find_sources(plumes, readings, mask=mask, count=1)) == expected

    read, read_block = [], response.read_block
    monkeypatch.setattr(response, "_KEPT_VALUES", 0)
    monkeypatch.setattr(
        response, "read_block", lambda *args: read.append(block := read_block(*args)) or block
    )
    chunked = da.from_array(plumes, chunks=(8, 6, 20, 27))
    assert answer(fb.find_sources(chunked, readings, mask=mask, count=1)) == expected
    assert sum(block.size for block in read) == plumes[0].size
