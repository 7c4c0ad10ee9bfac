"""Outside programs and ports for tests."""

import os
import shutil
import socket

import pytest

# Debian puts daemons here, which is not on an ordinary user's PATH.
_DAEMON_FOLDERS = ("/usr/sbin", "/usr/local/sbin")


def require_tool(name):
    """The program's path. Without it the test skips, except in CI, where it must not."""
    folders = os.pathsep.join([os.environ.get("PATH", os.defpath), *_DAEMON_FOLDERS])
    path = shutil.which(name, path=folders)
    if path is None:
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up(f"{name} is not installed")
    return path


def free_port():
    """A loopback port that nothing listens on just now."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
