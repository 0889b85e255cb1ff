"""What a loop really does: its three blocks, stepped one by one."""
