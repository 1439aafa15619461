"""Files to Datasets and back."""
