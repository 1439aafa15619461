"""What is read off a surface."""
