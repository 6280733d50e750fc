"""Initial values from the data alone, whatever the units: approximate small-τ estimates.

`candidates` is the way in. It maximises a cheap `approximation` of L. Parameters that enter
linearly follow from `least_squares`, and the others from a `scan`, in which the frequencies of
`waves` are set to `periodogram_peaks`. If no values are valid, `domain` says why.
"""
