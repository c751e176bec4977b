"""Memoryless symmetric channels, as laws of the LLR."""
