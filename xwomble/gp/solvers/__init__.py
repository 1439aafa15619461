"""From a draw of the parameters to a surface."""
