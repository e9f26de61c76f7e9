"""The paper's loop, and its step 2: Q-learning, environments and what is known of the costs."""
