"""What a model does over time."""
