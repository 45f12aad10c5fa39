"""Takes rows from an MQTT broker."""
