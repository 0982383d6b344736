import importlib.util
import logging
import sys
import tarfile
from pathlib import Path
from unittest import mock

import pytest

from casapurify.io.plots.page import new_page

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
_UNDRAWN = {
    "directions",
    "far_sources",
    "catalogue",
    "files",
    "statistics",
    "imaging",
    "islands",
    "points",
    "refinement",
    "selection",
    "signal_chain",
    "station_terms",
    "user_images",
    "tclean_meanings",
    "verdict",
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logging.getLogger("casapurify").setLevel(logging.NOTSET)


@pytest.fixture(autouse=True)
def _blank_pictures(request, monkeypatch):
    """These modules make hundreds of small runs whose pictures are alike."""
    if request.path.stem.removeprefix("test_") in _UNDRAWN:
        monkeypatch.setattr(
            "casapurify.run.outputs.picture.draw_picture", lambda *arguments: new_page(width=8, height=8)
        )
        monkeypatch.setattr("casapurify.run.outputs.files.write_diagnostics", lambda path, *arguments: path.touch())


def _shared_module(name):
    if not (SHARED / f"{name}.py").exists():
        pytest.skip("the reference cases in ../shared are absent")
    spec = importlib.util.spec_from_file_location(name, SHARED / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    # That folder is not ours to write in.
    with mock.patch.object(sys, "dont_write_bytecode", True):
        spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def cases():
    return _shared_module("cases")


@pytest.fixture(scope="session")
def realistic(cases):
    return _shared_module("realistic")


@pytest.fixture(scope="session")
def observed(tmp_path_factory):
    """The path of a real observation, unpacked if it is an archive."""
    folder = SHARED / "data" / "observed"
    if not folder.exists():
        pytest.skip("the real observations in ../shared are absent")

    def find(name):
        if name.endswith(".uvfits"):
            return folder / name
        target = tmp_path_factory.mktemp(name)
        with tarfile.open(folder / f"{name}.ms.tar.gz") as archive:
            archive.extractall(target, filter="data")
        return next(path for path in target.glob("*.ms") if path.is_dir())

    return find


@pytest.fixture(scope="session")
def casa_config(tmp_path_factory):
    """Points CASA, in the processes that tests start, at its packaged data, with updates off."""
    if not all(map(importlib.util.find_spec, ("casatasks", "casashell", "casadata"))):
        pytest.skip("CASA is not installed; it comes with the 'casa' extra")
    home = tmp_path_factory.mktemp("home")
    (home / ".casa").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CASASITECONFIG", str(ROOT / "tasks" / "casa_config.py"))
        patch.setenv("HOME", str(home))
        yield
