"""How far something that the fit leaves out moves its estimates."""
