"""From a series to the terms of its equation, by subset selection in a library of candidates.

`candidates` makes the `library`. `search` ranks its `subsets` by their `moment_conditions`, the
best of them are fitted in `shortlist`, and `selection` runs it all.

`extend` goes on to larger models: `screening` foresees their gains, `stepwise` fits and chooses
among them, and `wording` writes out the best.
"""
