"""Fetch Caffe's source, check it, and lay a patched copy in the folder given as the argument."""

import filecmp
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import urllib.request
from pathlib import Path

COMMIT = "99bd997"
# Archives of this commit are packed differently, so the digest covers the files that we use.
DIGEST = "b8900658f876dc321b83be37186159d2307dafc4886608341abf2204fae7b8bb"
USED = ("src/**/*", "include/**/*", "python/caffe/**/*", "tools/caffe.cpp")
CODE = {".cpp", ".cu", ".h", ".hpp", ".proto", ".py"}
# The release of each distribution that carries this commit as a source package.
SUITES = {"Debian": "bullseye main", "Ubuntu": "focal universe"}
PATCHES = Path(__file__).parent / "patches"
LAUNCH = re.compile(r"<<<(.*?)>>>", re.DOTALL)


class FetchError(Exception):
    pass


def digest(tree: Path) -> str:
    names = {p.relative_to(tree).as_posix() for used in USED for p in tree.glob(used) if p.suffix in CODE}
    total = hashlib.sha256()
    for name in sorted(names):
        total.update(name.encode() + hashlib.sha256((tree / name).read_bytes()).digest())
    return total.hexdigest()


def run(*command: str, folder: Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise FetchError(f"{command[0]} failed: {(done.stdout + done.stderr).strip()[-400:]}")
    return done.stdout


def from_environment(scratch: Path) -> Path:
    return Path(os.environ["CAFFE_SOURCE"]).expanduser()


def from_apt(scratch: Path) -> Path:
    """Ask the machine's own mirror, with private lists, so that the system stays as it is."""
    targets = run("apt-get", "indextargets", "--format", "$(LABEL) $(REPO_URI)", folder=scratch)
    mirrors = [line.split() for line in targets.splitlines()]
    usable = [words for words in mirrors if len(words) == 2 and words[0] in SUITES]
    if not usable:
        raise FetchError("apt knows no Debian or Ubuntu mirror (has 'apt-get update' been run?)")
    label, mirror = usable[0]
    # The old release's key may be gone from the keyring; our own digest does the checking.
    (scratch / "sources.list").write_text(f"deb-src [trusted=yes] {mirror} {SUITES[label]}\n")
    for folder in ("lists/partial", "cache", "parts"):
        (scratch / folder).mkdir(parents=True)
    places = {"::Etc::sourcelist": "sources.list", "::Etc::sourceparts": "parts"}
    places |= {"::State::lists": "lists", "::Cache": "cache"}
    options = [word for key, name in places.items() for word in ("-o", f"Dir{key}={scratch / name}")]
    run("apt-get", *options, "update", folder=scratch)
    run("apt-get", *options, "source", "--download-only", "caffe", folder=scratch)
    return next(scratch.glob("caffe_*.orig.tar.*"))


def from_github(scratch: Path) -> Path:
    archive = scratch / "caffe.tar.gz"
    with urllib.request.urlopen(f"https://github.com/BVLC/caffe/archive/{COMMIT}.tar.gz", timeout=60) as reply:
        archive.write_bytes(reply.read())
    return archive


def unpack(source: Path, folder: Path) -> Path:
    """Copy a tree or an archive's plain files into `folder`; return the root of the checked source."""
    if source.is_dir():
        shutil.copytree(source, folder, ignore=shutil.ignore_patterns(".git", "build"), symlinks=True)
    else:
        with tarfile.open(source) as archive:
            for member in archive:
                target = (folder / member.name).resolve()
                content = archive.extractfile(member) if member.isfile() else None
                if content and target.is_relative_to(folder.resolve()):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(content.read())
    for root in (folder, *folder.glob("*")):
        if (root / "src/caffe").is_dir() and digest(root) == DIGEST:
            return root
    raise FetchError(f"{source.name} is not an unmodified Caffe {COMMIT}: its digest differs")


def fetch(pristine: Path) -> None:
    failures = []
    for source in [from_environment] if os.environ.get("CAFFE_SOURCE") else [from_apt, from_github]:
        with tempfile.TemporaryDirectory(dir=pristine.parent) as name:
            try:
                unpack(source(Path(name)), Path(name) / "tree").rename(pristine)
                return
            except (FetchError, OSError, EOFError, tarfile.TarError) as error:
                failures.append(f"  {source.__name__.replace('_', ' ')}: {error}\n")
    raise FetchError(
        f"could not get Caffe's source.\n{''.join(failures)}"
        f"Download BVLC/caffe at commit {COMMIT} and set CAFFE_SOURCE to the archive or its folder."
    )


def launch_on_our_stream(tree: Path) -> None:
    """A CUDA graph records one stream. A rule covers all of Caffe's launches, where a patch could miss one."""
    for source in (*tree.glob("src/caffe/**/*.cu"), *tree.glob("include/caffe/**/*.hpp")):
        text = source.read_text(encoding="utf-8")
        source.write_text(LAUNCH.sub(r"<<<\1, 0, caffe::kernels::gpu::Stream()>>>", text), encoding="utf-8")


def lay_patched(pristine: Path, target: Path) -> None:
    """Only files whose content changes are touched, so that an edited patch rebuilds little."""
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        tree = shutil.copytree(pristine, Path(name) / "tree", ignore_dangling_symlinks=True)
        for patch in sorted(PATCHES.glob("*.patch")):
            run("patch", "-p1", "--fuzz=0", "--no-backup-if-mismatch", "-i", str(patch.resolve()), folder=tree)
        launch_on_our_stream(tree)
        for new in filter(Path.is_file, tree.rglob("*")):
            old = target / new.relative_to(tree)
            if not (old.exists() and filecmp.cmp(new, old, shallow=False)):
                old.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(new, old)


def main(target: Path) -> None:
    pristine = target.with_name("caffe-pristine")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        if not pristine.exists():
            fetch(pristine)
        lay_patched(pristine, target)
    except FetchError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
