"""From initial values to a verified maximum of the likelihood.

`search.find_maximum` is the way in. It takes `initial_values`, its own or a likelihood's, to the
`multistart`. Each run is `maximum.maximise`: `newton`, or `variable_projection` on a curved ridge.
`findings` says what is doubtful about the result, for which it may follow a `profile_path`.

The `periodogram`, the `levenberg_marquardt` loop and the test of `identifiability` are in
`backend`, since the likelihoods use them too.
"""
