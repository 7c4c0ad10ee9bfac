"""From inputs to a checked plan, and the roll from day to day."""
