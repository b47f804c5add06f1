"""What lasts from one mega block to the next, and the step that changes it.

Read `step.py` first. `cells.py` is its face in Python, and `state.py` holds its arrays.
"""
