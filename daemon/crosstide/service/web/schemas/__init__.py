"""The shapes of requests, which are enforced, and of replies, which document the API."""
