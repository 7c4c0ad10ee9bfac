"""Providers by name. Only the one asked for is imported."""

from importlib import import_module

from crosstide.clock import Clock, system_clock
from crosstide.config.series import ProviderName
from crosstide.config.sources import Sources
from crosstide.sources.credits import CREDITS
from crosstide.sources.provider import Provider


def make_provider(
    name: ProviderName, sources: Sources, clock: Clock = system_clock, patient: bool = False
) -> Provider:
    """A provider holds its own rate limit and back-off, so a process makes each one once.

    A patient provider waits for its turn and retries passing faults. Any other raises at once.
    """
    module = import_module(f"crosstide.sources.providers.{name}")
    provider_class = getattr(module, name.title().replace("_", ""))
    provider: Provider = provider_class(getattr(sources, name), clock, patient)
    return provider


def credit(name: ProviderName) -> str:
    return CREDITS[name]
