"""--device, with a stand-in for an accelerator's provider."""

from unittest.mock import Mock

import numpy as np
import pytest

from skellamctl import SkellamError, denoise
from skellamctl.methods.network import running as network
from skellamctl.runtime import devices

STACK = np.random.default_rng(0).poisson(5, (6, 48, 64))
COUNTS = STACK[0]


@pytest.fixture
def provided(monkeypatch):
    """Gives `cuda` a provider of the caller's choice."""
    network._session.cache_clear()
    yield lambda provider: monkeypatch.setitem(devices._PROVIDERS, "cuda", (provider, "a build"))
    network._session.cache_clear()


def test_a_missing_device_is_refused_before_any_work(provided, cli, tmp_path):
    provided("NoSuchExecutionProvider")
    with pytest.raises(SkellamError, match="no device cuda; install a build"):
        denoise(COUNTS, device="cuda")
    with pytest.raises(SkellamError, match="choose from cpu, cuda"):
        denoise(COUNTS, device="gpu")
    np.save("a.npy", COUNTS)
    done = cli("denoise a.npy -o b.npy --device cuda", check=False)
    assert done.code == 2 and "no device cuda" in done.err
    assert not (tmp_path / "b.npy").exists()


@pytest.mark.parametrize("counts", [COUNTS, STACK])
def test_the_network_runs_on_the_device(counts, provided, monkeypatch):
    provided("CPUExecutionProvider")
    loaded, load = [], devices.load
    monkeypatch.setattr(devices, "load", lambda *given: (loaded.append(given[1]), load(*given))[1])
    along = "QYX"[-counts.ndim :]
    found = denoise(counts, along=along, device="cuda")
    assert "cuda" in loaded
    np.testing.assert_array_equal(found, denoise(counts, along=along))


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_a_device_that_does_not_start_is_not_passed_over(provided, monkeypatch):
    provided("CUDAExecutionProvider")
    if "CUDAExecutionProvider" in devices.runtime().get_available_providers():
        pytest.skip("this machine has the device")
    monkeypatch.setattr(devices, "check", lambda device: None)
    with pytest.raises(SkellamError, match="did not start"):
        denoise(COUNTS, device="cuda")


def test_a_device_that_fails_midway_is_not_passed_over(provided, monkeypatch):
    def fail(*_):
        raise devices.runtime().capi.onnxruntime_pybind11_state.EPFail("out of memory")

    provided("CPUExecutionProvider")
    session = network._session("cuda", 1).session
    monkeypatch.setattr(session, "_sess", Mock(wraps=session._sess, run=fail))
    with pytest.raises(SkellamError, match=r"device cuda failed \(out of memory"):
        denoise(COUNTS, device="cuda")
