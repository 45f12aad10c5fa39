"""Pulls rows from Prometheus's query API."""
