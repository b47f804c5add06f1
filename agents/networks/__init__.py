"""The neural networks: ours, which fit any cell, the stock one, and the adapter of a user's."""
