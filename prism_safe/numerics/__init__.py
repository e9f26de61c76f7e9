"""Graph analysis and policy iteration in floating point. These numbers guide, and prove nothing."""
