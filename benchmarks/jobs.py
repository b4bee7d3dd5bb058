"""What the network benchmarks send, and the command line with which each chooses its tables."""

import argparse
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from contextlib import contextmanager
from random import Random

from testbed import ROOT, Testbed, obstacle, wait_until

MB = 10**6
QUIETLY = {"check": True, "capture_output": True}
DOWNLOADS = ROOT / "dist" / "benchmark-data"


def random_files(sizes):
    def fill(folder):
        for name, size in sizes.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("wb") as file:
                for start in range(0, size, 16 * MB):
                    file.write(os.urandom(min(16 * MB, size - start)))

    return fill


def many_files(count):
    return random_files({f"d{n // 200}/file-{n}": 100 + n % 1900 for n in range(count)})


def holding(sizes, holdings):
    """A testbed on which each client starts with these of the served files."""

    def seed(id, folder):
        for name in holdings[int(id[1:])]:
            (folder / name).parent.mkdir(exist_ok=True)
            shutil.copy2(bed.served / name, folder / name)

    bed = Testbed(len(holdings), random_files(sizes), seed)
    return bed


def fleet_of(clients, part, shrink=1):
    """A testbed on which each lacks its own random part of 400 files, and the floor."""
    random = Random(clients * part)
    sizes = {f"file-{number}": random.randint(10_000, 110_000) // shrink for number in range(400)}
    lacks = [set(random.sample(sorted(sizes), 400 // part)) for _ in range(clients)]
    floor = max(sum(map(sizes.get, names)) for names in lacks)
    return holding(sizes, [sizes.keys() - names for names in lacks]), floor


def megabytes(*sizes):
    return [f"{size / MB:.2f}" for size in sizes]


def tree_size(root):
    return sum(
        path.stat().st_size for path in root.rglob("*") if path.is_file() and not path.is_symlink()
    )


def copy_wholly(source, folder):
    subprocess.run(["cp", "-a", f"{source}/.", folder], check=True)


def write_tar(folder, file):
    with tarfile.open(file, "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(folder, ".")
    return file


def edit_in_the_middle(path):
    """Overwrite 4 kB of a file with random bytes."""
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 3)
        file.write(os.urandom(4096))


def await_releases(followers, count):
    """Wait until each follower has printed this many receipts."""
    wait_until(lambda: all(each.output.count("\n") >= count for each in followers))


@contextmanager
def _making(folder):
    """A new folder that gets this name only when the block ends, so none is kept half made."""
    partial = folder.with_name(f"{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    yield partial
    partial.rename(folder)


def _set_times(folder, version):
    """Give each version a time of its own, or rsync would take two files of one size as equal."""
    seconds = 10**9 + int(version[-1]) * 86400
    for path in folder.rglob("*"):
        os.utime(path, (seconds, seconds))


def unpacked_wheel(name, version):
    """A folder with a wheel's files. It is downloaded once."""
    folder = DOWNLOADS / f"{name}-{version}"
    if not folder.exists():
        with _making(folder) as partial:
            download = [sys.executable, "-m", "pip", "download", f"{name}=={version}", "--no-deps"]
            download += ["--platform", "manylinux2014_x86_64", "--python-version", "3.11"]
            subprocess.run([*download, "--only-binary=:all:", "--dest", partial], **QUIETLY)
            (wheel,) = partial.iterdir()
            with zipfile.ZipFile(wheel) as archive:
                archive.extractall(partial)
            wheel.unlink()
            _set_times(partial, version)
    return folder


def wheel_as_tar(name, version):
    """A folder with one tar file of a wheel's files."""
    folder = DOWNLOADS / f"{name}-{version}-tar"
    if not folder.exists():
        with _making(folder) as partial:
            write_tar(unpacked_wheel(name, version), partial / f"{name}.tar")
            _set_times(partial, version)
    return folder


def debian_states():
    """Four states of one system. Each has more packages, with setuid files or capabilities."""
    folder = DOWNLOADS / "debian"
    if not folder.exists():
        with _making(folder) as partial:
            _install_debian([partial / f"state-{number}" for number in range(4)])
    return sorted(folder.iterdir())


def _install_debian(states):
    private = "unshare", "--mount", "--propagation", "private"  # debootstrap mounts /proc
    subprocess.run([*private, "debootstrap", "--variant=minbase", "bookworm", states[0]], **QUIETLY)
    install = "apt-get update && apt-get install -y --no-install-recommends"
    steps = (
        f"{install} sudo libcap2-bin iputils-ping && useradd -m ada && echo root:secret | chpasswd",
        f"{install} acl less nano && setfacl -m u:ada:rx -m d:u:ada:rx /var/log",
        f"{install} python3-minimal openssh-client curl",
    )
    for before, state, step in zip(states, states[1:], steps, strict=False):
        copy_wholly(before, state)
        shutil.copytree("/etc/apt/apt.conf.d", state / "etc/apt/apt.conf.d", dirs_exist_ok=True)
        subprocess.run([*private, "chroot", state, "sh", "-c", step], **QUIETLY)


def main(tables, description):
    tables = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help=f"{', '.join(tables)}; default all"
    )
    parser.add_argument("--small", action="store_true", help="smaller jobs, to try it out")
    parser.add_argument("--plot", metavar="FILE", help="where to draw the fleet's figure")
    options = parser.parse_args()
    options.divisor = 16 if options.small else 1
    if unknown := set(options.tables) - tables.keys():
        parser.error(f"unknown table {unknown.pop()!r}; expected {', '.join(tables)}")
    absent = [tool for tool in ("uftp", "rsync") if not shutil.which(tool)]
    reason = obstacle() or (absent and f"they need {' and '.join(absent)}")
    if reason and options.tables != ["thousand"]:  # which is simulated
        print(f"Skipped the broadcast benchmarks: {reason}.")
        return
    for name in options.tables or tables:
        tables[name](options)
