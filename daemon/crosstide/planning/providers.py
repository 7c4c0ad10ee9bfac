"""Making the provider that a configuration names."""

from collections.abc import Callable
from typing import cast

from crosstide.clock import Clock, system_clock
from crosstide.config.root import Config
from crosstide.config.series import ProviderName
from crosstide.planning.fetching import Archive, Fetcher
from crosstide.planning.gathering import Gatherer
from crosstide.planning.timetable import is_on_timetable
from crosstide.sources.provider import Notes, Provider
from crosstide.sources.synthetic import Synthetic


def provider_factory(
    config: Config, clock: Clock, patient: bool, notes: Notes | None = None
) -> Callable[[str], Provider]:
    """A patient provider waits and retries; the daemon's fails at once and is asked again later."""

    def make(name: str) -> Provider:
        if name == "synthetic":
            return Synthetic()
        from crosstide.sources.registry import make_provider  # slow, and files need none of it

        kept = notes if is_on_timetable(config, name) else None
        return make_provider(cast(ProviderName, name), config.sources, clock, patient, kept)

    return make


def patient_gatherer(config: Config, archive: Archive) -> Gatherer:
    """For anything but the daemon."""
    make = provider_factory(config, system_clock, patient=True)
    gatherer = Gatherer(config, Fetcher(make, archive, config.zone, system_clock))
    gatherer.validate()
    return gatherer
