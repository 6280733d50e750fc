"""The equation and the estimates as mathematics: MathML for the page, and LaTeX."""
