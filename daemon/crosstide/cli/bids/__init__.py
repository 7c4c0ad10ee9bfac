"""`crosstide bids`: handing a sheet to an exchange, and reporting what it accepted."""

from crosstide.cli.bids import export, result
from crosstide.cli.operate import add_group
from crosstide.cli.options import Commands


def register(commands: Commands) -> None:
    actions = add_group(commands, "bids", "export a bid sheet, or report the auction's result")
    export.register(actions)
    result.register(actions)
