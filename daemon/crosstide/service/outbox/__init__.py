"""Sending stored documents to files, MQTT and webhooks."""
