"""What is decided in one mega block, and what comes of it.

The inner layers run in this order: `coefficients`, `selection`, `precoding`, `power`. Then
`transmission` checks an allocation, `reception` sends it at the MCS of `adaptation`, and `backlog`
cuts it to the data that there is. Most functions work on one group of eight RBLs at a time.
"""
