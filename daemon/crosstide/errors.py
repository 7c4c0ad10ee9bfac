"""Failures that are reported as a sentence, never as a traceback."""


class CrosstideError(Exception):
    """A failure whose message names its cause and its place."""

    exit_status = 1


class InputError(CrosstideError):
    """Bad configuration, arguments or data."""

    exit_status = 2


class PlanError(CrosstideError):
    """No plan was found, or the one found failed its check."""


class SupersededError(CrosstideError):
    """A solve was given up, because a request has changed the problem that it was solving."""


class StoreError(CrosstideError):
    """The store cannot be opened, read or written."""
