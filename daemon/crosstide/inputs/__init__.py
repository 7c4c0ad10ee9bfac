"""A configuration in; series with their origins out."""
