"""What the base station does in a mega block, and what comes of it.

The inner layers run in this order: `coefficients`, `selection`, `precoding`, `power`. Then come
`transmission` and `fairness`. Most functions work on one group of eight RBLs at a time.
"""
