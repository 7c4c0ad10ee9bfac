"""Follow the Dockerfile's own lines in a clean folder, where there is no Docker engine.

Run `python3 deploy/replay_dockerfile.py` as an ordinary user. The Python that runs it stands in for
the base image's. It downloads the dependencies, builds, then starts the result on loopback.
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from string import Template

PROJECT = Path(__file__).resolve().parents[1]
IMAGE_PATH = re.compile(r"(?<![\w/.])/(?:src|(?:opt|etc|var/lib)/crosstide)\b")
SOURCE = re.compile(r'source = "(\w+)"')
START_S = 120


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def lines_of(name: str) -> list[str]:
    lines = (PROJECT / name).read_text().replace("\\\n", " ").splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, symlinks=True)
    else:
        shutil.copy(source, target)


def copy_context(context: Path) -> None:
    """What .dockerignore lets through: it bars everything, then lists exceptions."""
    for rule in lines_of(".dockerignore")[1:]:
        if rule.startswith("!"):
            copy(PROJECT / rule[1:], context / rule[1:])
        else:
            for barred in list(context.glob(rule)):
                shutil.rmtree(barred)


class Image:
    """Each stage is built at one root and then moved aside, since a venv knows its own path."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.root, self.stage = folder, folder / "root", ""
        self.port = free_port()
        self.settings: dict[str, str] = {}
        (folder / "bin").mkdir()
        (folder / "bin/python").symlink_to(Path(sys.executable).resolve())
        copy_context(folder / "context")

    def follow(self, line: str) -> None:
        print(" ".join(line.split()), flush=True)
        line = IMAGE_PATH.sub(lambda found: f"{self.root}{found[0]}", line)
        line = line.replace("0.0.0.0", "127.0.0.1").replace("9753", str(self.port))
        word, _, rest = line.partition(" ")
        if word in ("FROM", "ENV", "WORKDIR", "COPY", "RUN"):
            getattr(self, f"_{word.lower()}")(rest)
        elif word in ("USER", "VOLUME", "EXPOSE", "HEALTHCHECK", "ENTRYPOINT", "CMD"):
            self.settings[word] = rest
        else:
            sys.exit(f"cannot replay {word}")

    def command(self, word: str) -> list[str]:
        text = self.settings[word]
        return json.loads(text[text.index("[") :])

    def run(self, command: list[str], **options: object) -> subprocess.CompletedProcess:
        return subprocess.run(command, cwd=self.workdir, env=self.environment, **options)

    def _from(self, rest: str) -> None:
        if self.stage:
            self.root.rename(self.folder / self.stage)
        self.root.mkdir()
        self.stage, self.workdir = rest.partition(" AS ")[2], self.root
        inherited = {
            key: value
            for key, value in os.environ.items()
            if re.match(r"PIP_|SSL_|OPENBLAS_|\w+_PROXY$", key, re.IGNORECASE)
        }
        path = f"{self.folder / 'bin'}:/usr/bin:/bin"
        self.environment = {**inherited, "PATH": path, "HOME": str(self.root)}

    def _env(self, rest: str) -> None:
        pairs = shlex.split(Template(rest).substitute(self.environment))
        self.environment |= dict(pair.split("=", 1) for pair in pairs)

    def _workdir(self, rest: str) -> None:
        self.workdir = Path(rest)
        self.workdir.mkdir(parents=True, exist_ok=True)

    def _copy(self, rest: str) -> None:
        *sources, target = rest.split()
        origin = self.folder / "context"
        if sources[0].startswith("--from="):
            origin = self.folder / sources.pop(0).removeprefix("--from=")
        for source in sources:
            name = Path(source).name if target.endswith("/") else ""
            copy(origin / source.removeprefix(f"{self.root}/"), self.workdir / target / name)

    def _run(self, rest: str) -> None:
        if rest.startswith("useradd "):
            print("  not run: only root can add a user")
        elif (done := self.run(["sh", "-c", rest], stdout=subprocess.PIPE, text=True)).returncode:
            sys.exit(f"{done.stdout[-2000:]}\nFAILED: that line")


@contextlib.contextmanager
def read_only_but_for_the_volume(image: Image) -> Iterator[None]:
    subprocess.run(["chmod", "-R", "a-w", image.root], check=True)
    Path(image.settings["VOLUME"]).chmod(0o750)
    try:
        yield
    finally:
        subprocess.run(["chmod", "-R", "u+w", image.root], check=True)


def keep_offline(config: Path) -> None:
    """Point each provider at a closed port, which the daemon must outlast."""
    text, url = config.read_text(), f"http://127.0.0.1:{free_port()}"
    names = sorted(set(SOURCE.findall(text)) - {"persistence"})
    config.write_text(text + "".join(f'\n[sources.{name}]\nurl = "{url}"\n' for name in names))


def report(claim: str, holds: object) -> None:
    print(f"{'ok' if holds else 'FAILED'}: {claim}", flush=True)
    if not holds:
        sys.exit(1)


def eventually(is_true) -> bool:
    deadline_s = time.monotonic() + START_S
    while not (outcome := is_true()) and time.monotonic() < deadline_s:
        time.sleep(1)
    return outcome


def try_the_daemon(image: Image) -> None:
    def is_healthy() -> bool:
        return image.run(image.command("HEALTHCHECK"), capture_output=True).returncode == 0

    report("the health check fails with no daemon", not is_healthy())
    command = [*image.command("ENTRYPOINT"), *image.command("CMD"), "--log-level", "error"]
    plans = Path(image.settings["VOLUME"], "plans")
    with subprocess.Popen(command, cwd=image.workdir, env=image.environment) as daemon:
        try:
            report("the health check passes", eventually(is_healthy))
            report("a plan reaches the volume", eventually(lambda: any(plans.glob("*.json"))))
            daemon.terminate()
            report("SIGTERM stops it within Docker's ten seconds", daemon.wait(10) == 0)
        finally:
            daemon.kill()


def try_other_commands(image: Image) -> None:
    crosstide = image.command("ENTRYPOINT")
    demo = image.run([*crosstide, "demo", "--once"], capture_output=True, text=True)
    report("the demo runs", demo.returncode == 0)
    load = "import sys, crosstide.solvers.dp.native as n; n.compiled_roll(); print(*sys.modules)"
    modules = image.run(["python", "-c", load], capture_output=True, check=True).stdout.split()
    report("the backfill's solver comes compiled", b"numba" not in modules)


def main() -> None:
    if os.geteuid() == 0:
        sys.exit("Run this as an ordinary user: root would hide faults of permission.")
    with tempfile.TemporaryDirectory() as folder:
        image = Image(Path(folder))
        for line in lines_of("Dockerfile"):
            image.follow(line)
        shutil.rmtree(image.folder / "build")
        report("the image's user is not root", image.settings["USER"] not in ("0", "root"))
        keep_offline(Path(image.environment["CROSSTIDE_CONFIG"]))
        with read_only_but_for_the_volume(image):
            try_the_daemon(image)
            try_other_commands(image)


if __name__ == "__main__":
    main()
