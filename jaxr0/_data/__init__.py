"""Case counts, calendars and files. Nothing here uses JAX."""
