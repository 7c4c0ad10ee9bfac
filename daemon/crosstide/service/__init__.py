"""The daemon: scheduler, publishers, HTTP, metrics and systemd."""
