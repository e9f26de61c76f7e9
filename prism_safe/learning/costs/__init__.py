"""What is known about the costs: their bounds, the values seen, and confidence intervals."""
