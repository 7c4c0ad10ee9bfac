"""One day's next revision. No I/O and no clock."""
