"""Day-ahead scheduling of a grid battery across interconnected electricity markets."""
