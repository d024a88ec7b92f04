"""Whether a disease can invade."""
