"""From draws to statements."""
