"""What every package uses: arrays, the state schema, time, ids and logs. No torch."""
