"""`crosstide bids` and `offers`: handing a sheet to an auction, and reporting its result."""

from crosstide.cli.bids import export, offers, result, submitted
from crosstide.cli.operate import add_group
from crosstide.cli.options import Commands


def register(commands: Commands) -> None:
    actions = add_group(commands, "bids", "export a bid sheet, or report the auction's result")
    export.register(actions)
    result.register(actions)
    submitted.register(actions, "bids", "market")
    actions = add_group(commands, "offers", "show an offer of reserves, or report its awards")
    offers.register(actions)
    submitted.register(actions, "offers", "reserve")
