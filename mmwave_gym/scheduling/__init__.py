"""What is decided in one mega block, and what comes of it.

The inner layers run in this order: `coefficients`, `selection`, `precoding`, `power`. Then comes
`transmission`. Most functions work on one group of eight RBLs at a time.
"""
