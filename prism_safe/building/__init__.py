"""From a checked PRISM program to a `Problem`."""
