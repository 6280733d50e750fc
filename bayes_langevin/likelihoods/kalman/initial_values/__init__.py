"""A start where the data do not show the drift: hidden variables, blur, or a singular noise."""
