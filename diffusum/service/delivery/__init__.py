"""Sends events on to webhooks and Alertmanager, at least once."""
