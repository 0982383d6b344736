import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT
from truth import snapshot


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_images_with_no_write_access_to_itself(source, tmp_path):
    def call(*command, **options):
        subprocess.run(list(map(str, command)), check=True, **options)

    shutil.copytree(ROOT / "casapurify", "tree/casapurify", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "tree")
    if source == "git":
        for command in ("init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -qm copy"):
            call("git", *command.split(), cwd="tree")
        target = f"git+file://{tmp_path}/tree"
    else:
        call(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "./tree")
        target = next(Path().glob("*.whl"))
    call(sys.executable, "-m", "venv", "--without-pip", "new")
    call(sys.executable, "-m", "pip", "--python", "new/bin/python", "install", "-q", "--no-deps", target)
    shutil.rmtree("tree")
    # The dependencies are borrowed as a plain folder, whose .pth files, and so the checkout, stay out of sight.
    packages = next(Path("new/lib").glob("*/site-packages"))
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0])
    call("chmod", "-R", "a-w", packages)
    launcher = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    sample = ROOT / "sample_ms" / "sample.ms"
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    installed = snapshot(packages)
    call(
        *launcher,
        "new/bin/casapurify",
        "tpurify",
        sample,
        "a",
        "imsize=128",
        "cell=1arcsec",
        # Both hold the same files, so the solver's kernels are compiled for one alone.
        "prior=dirac" if source == "wheel" else "niter=0",
        env=environment,
    )
    assert Path("a.png").exists() and snapshot(packages) == installed
    cached_kernels = [path for path in snapshot("cache") if "matplotlib" not in path]
    assert cached_kernels
