"""The search for the sets of bits on which a decoder fails."""
