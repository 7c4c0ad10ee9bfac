"""The TOML configuration: its schema and its loader."""
