"""Long runs of the daemon that check its rules."""
