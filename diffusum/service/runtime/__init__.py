"""Tasks and time: the batcher, the models, upkeep, the feed and delivery."""
