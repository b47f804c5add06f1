"""Channels from other tools: reading them in, storing them, and playing them back."""
