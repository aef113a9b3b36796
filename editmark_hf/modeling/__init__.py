"""Any causal language model in memory: which matrix is which, its weights, chat template and generation."""
