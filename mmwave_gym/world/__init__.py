"""What a user brings of the world: their own packets, and their own losses."""
