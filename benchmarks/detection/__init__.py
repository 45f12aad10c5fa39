"""How well changes are found: delays, false alarms and attribution, on public and simulated data."""
