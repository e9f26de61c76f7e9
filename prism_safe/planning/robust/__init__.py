"""Planning against nature, which picks probabilities within their ranges or moves for the other players."""
