"""Systems that are given by their steps, as environments and functions are. Labels and costs belong to steps."""
