"""The small-τ likelihood of an equation with jumps. See docs/methods/jumps.md."""
