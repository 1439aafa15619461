"""The analyses: labelled arrays in, labelled arrays out."""
