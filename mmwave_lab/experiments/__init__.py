"""What users run: evaluate, benchmark, sweep and replay, and their store of finished work."""
