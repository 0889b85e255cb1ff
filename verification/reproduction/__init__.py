"""Published examples, computed afresh and set beside their published numbers."""
