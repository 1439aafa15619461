"""Step 5: summarise draws."""
