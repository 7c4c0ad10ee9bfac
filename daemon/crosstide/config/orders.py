"""The `[orders.<market>]` tables: what an exchange needs to know of a market's orders."""

from crosstide.model.settings import Settings


class OrderSettings(Settings):
    pass
