"""Initial values where the steps do not show the drift: hidden variables, blur, singular noise.

`search` ranks the random `guesses`, whose sizes come from `dimensional_analysis`, and improves the
best by Fisher `scoring`. `equilibrium` chooses the initial state, and `twins` leads to other maxima
of the same height.
"""
