"""Publishing from the outbox: files, MQTT and webhooks."""
