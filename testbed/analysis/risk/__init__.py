"""The impact as a random variable: sampling, evaluating and summarising it."""
