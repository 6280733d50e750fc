"""A start, the climb, and the proof that it ended on a maximum."""
