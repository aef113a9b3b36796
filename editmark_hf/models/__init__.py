"""Any causal language model in memory: its W_out, chat template, generation, precision and devices."""
