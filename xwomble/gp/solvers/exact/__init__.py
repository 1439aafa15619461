"""Conditioning on every observation."""
