"""One study for each question that an investor asks."""
