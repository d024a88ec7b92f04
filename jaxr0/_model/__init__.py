"""Models as users write them, and the equations derived from them."""
