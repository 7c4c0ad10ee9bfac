"""A study's findings, as words, charts and pages."""
