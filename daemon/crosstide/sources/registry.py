"""Providers by name. Only the one asked for is imported."""

from importlib import import_module
from typing import cast

from crosstide.clock import Clock, system_clock
from crosstide.config.series import ProviderName
from crosstide.config.sources import Sources
from crosstide.sources.provider import Notes, Provider


def make_provider(
    name: ProviderName,
    sources: Sources,
    clock: Clock = system_clock,
    patient: bool = False,
    notes: Notes | None = None,
) -> Provider:
    """Return a new provider. It holds its own rate limit, so a process makes each one once.

    A patient provider waits for its turn and retries passing faults. Any other raises at once.
    `notes` come from a caller that asks by a timetable.
    """
    module = import_module(f"crosstide.sources.providers.{name}")
    provider_class = getattr(module, name.title().replace("_", ""))
    provider = provider_class(getattr(sources, name), clock, patient)
    if notes:
        provider.follow_timetable(notes)
    return cast(Provider, provider)
