"""The user's own code: running it, telling whether it has changed, and showing its errors."""
