"""From what a user passes as a policy to a player of drops."""
