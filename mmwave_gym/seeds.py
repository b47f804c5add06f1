"""The three ranges of drop seeds. They do not overlap, so no agent is tested on what it saw."""

TEST = range(2**48)
"""What an evaluation reports."""

VALIDATION = range(2**48, 2**49)
"""What training picks its best agent on, and what constants are tuned on."""

SPLITS = {"test": TEST, "validation": VALIDATION}
"""The ranges that an evaluation can play."""

TRAINING = range(2**62, 2**63)
"""What an environment draws from when it is reset without a seed."""

LARGEST = 2**64 - 1
"""The last seed that names a drop. A larger one is hashed to a training drop."""
