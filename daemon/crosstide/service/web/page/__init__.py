"""The page at /: rendered here, with inline SVG, and kept fresh by a small script."""
