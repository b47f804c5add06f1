"""What an agent sees. `layout.py` names each column, and the other files fill them in."""
