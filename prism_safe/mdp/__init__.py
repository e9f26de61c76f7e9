"""Arrays and values: MDP, problem, scheduler, shield, graph analysis, value iteration."""
