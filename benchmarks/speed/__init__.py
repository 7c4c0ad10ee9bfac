"""How fast the solvers, the backfill, the readers and the daemon are."""
