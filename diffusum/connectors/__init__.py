"""Connectors carry rows from where they already are to the service."""
