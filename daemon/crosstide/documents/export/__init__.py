"""A bid sheet in the forms that an exchange or a trader takes. Nothing is ever submitted."""
