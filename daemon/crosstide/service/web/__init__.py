"""HTTP: the API, the probes and the page."""
