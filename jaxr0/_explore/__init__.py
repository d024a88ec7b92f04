"""Many evaluations of one model."""
