"""The battery, its markets and its plans, with no I/O and no clock."""
