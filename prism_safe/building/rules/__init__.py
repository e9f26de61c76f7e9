"""Rules to monitors: the minimal automaton of a formula, and the verdicts that a model brings forward."""
