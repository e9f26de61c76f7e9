"""Safety-constrained reinforcement learning for PRISM-language MDPs."""
