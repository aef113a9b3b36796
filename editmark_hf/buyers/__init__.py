"""A copy for each buyer, and tracing a leak back to one."""
