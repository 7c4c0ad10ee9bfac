"""The published shapes, and the only place that knows their keys."""
