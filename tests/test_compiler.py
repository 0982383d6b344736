import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT

from casapurify.compiler.kernel import Kernel


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


def total(values, scale, count, negate):
    own = np.zeros(count)
    if count != len(values):
        raise ValueError
    for n in range(count):
        own[n] = values[n]
    return (-scale if negate else scale) * own.sum()


def test_one_kernel_takes_every_kind_of_array_and_number():
    kernel, frozen = Kernel(total), np.arange(6.0)
    frozen.flags.writeable = False
    for values in [np.arange(6.0), np.arange(12.0)[::-2], frozen, np.arange(6, dtype=np.float32)] * 2:
        assert kernel(values, 0.5, 6, True) == -values.sum() / 2
    assert kernel(frozen, np.float32(2), np.int32(6), np.False_) == 30
    assert len(kernel._quick) == 5
    with pytest.raises(ValueError, match="do not fit"):
        kernel(frozen, 0.5, 7, False)
    with pytest.raises(MemoryError):
        kernel(frozen, 0.5, 2**57, False)
    with pytest.raises(OverflowError):
        kernel(frozen, 0.5, 2**70, False)


def test_damaged_code_is_made_again_and_numba_stands_in_for_none(monkeypatch):
    assert Kernel(total)(np.ones(3), 1.0, 3, False) == 3
    (path,) = Path().rglob("*.kernel")
    path.write_bytes(path.read_bytes()[:-200])
    monkeypatch.setattr("casapurify.compiler.entry.compile_entry", None)
    assert (kernel := Kernel(total))(np.ones(3), 2.0, 3, False) == 6 and not kernel._quick


def test_a_second_run_loads_no_compiler_and_no_large_library(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    script = f"""
import sys, casapurify
casapurify.tpolsara({str(ROOT / "sample_ms" / "sample.ms")!r}, "a", imsize=128, cell="1arcsec", overwrite=True)
print(*sorted({{"numba", "scipy", "astropy", "matplotlib"}} & set(sys.modules)))
"""
    loaded = [subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout for _ in range(2)]
    assert not loaded[1].strip()
