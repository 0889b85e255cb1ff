"""What theory predicts for a loop: its gain, its risk, and what to protect."""
