"""Playing drops: their world, our own players, and the workers."""
