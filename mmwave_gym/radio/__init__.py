"""What the world looks like: codebooks, paths, beam alignment, fading and the MCS table."""
