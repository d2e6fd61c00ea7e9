"""Installed away from the checkout: from a wheel and from git, read-only, with no home and no network."""

import os
import shutil
import subprocess
import sys

import pytest
from commands import ROOT, arguments

pytestmark = pytest.mark.slow

# Every Python process of the run, workers included, notes each attempt to reach a network.
WATCH = """
import os, socket, sys

def watch(event, details):
    remote = event in ("socket.connect", "socket.sendto") and details[0].family != socket.AF_UNIX
    if remote or event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        with open(os.environ["NETWORK_LOG"], "a") as log:
            print(event, details, file=log)
        raise OSError("this test allows no network")

sys.addaudithook(watch)
"""


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def install(source, target):
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
        source,
    )


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The package as it is now, committed or not, in a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(
        ROOT / "hcica_nipype", folder / "hcica_nipype", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "-m", "Copy the package"]):
        call(*git, *step)
    return folder


def test_from_a_git_url(repository, small_study, tmp_path):
    install(f"git+{repository.as_uri()}", tmp_path / "site")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    where = call(sys.executable, "-c", "import hcica_nipype; print(hcica_nipype.__file__)", **options).stdout
    assert where.startswith(str(tmp_path))
    assert (
        "converged" in call(tmp_path / "site/bin/hcica", *arguments(small_study[0], "out"), **options).stdout
    )


def test_from_a_wheel_that_is_read_only_with_no_home_and_no_network(repository, small_study, tmp_path):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, repository)
    site = tmp_path / "site"
    home = tmp_path / "home"
    source = shutil.copytree(small_study[0], tmp_path / "study")
    install(next(tmp_path.glob("*.whl")), site)
    (site / "sitecustomize.py").write_text(WATCH)
    home.mkdir()
    (tmp_path / "tmp").mkdir()
    # Root may write anywhere unless it gives up that right.
    as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if as_user and (not shutil.which("setpriv") or subprocess.run([*as_user, "true"]).returncode):
        pytest.skip("root cannot give up its right to write here")
    environment = {"PATH": os.environ["PATH"], "HOME": home, "TMPDIR": tmp_path / "tmp", "PYTHONPATH": site}
    environment["NETWORK_LOG"] = tmp_path / "network.log"
    environment |= {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS")}
    call("chmod", "-R", "a-w", site, home, source)
    try:
        assert subprocess.run([*as_user, "touch", home / "x"], capture_output=True).returncode
        command = site / "bin/hcica", source, "out", "group", "--formula", "group", "--write-prov"
        done = call(*as_user, *command, cwd=tmp_path, env=environment)
    finally:
        call("chmod", "-R", "u+w", site, home, source)
    assert done.stderr == ""
    assert (tmp_path / "out/report.html").exists()
    assert list((tmp_path / "tmp").rglob("*.nbi")), "the kernels should be cached in the temporary folder"
    assert not (tmp_path / "network.log").exists()
