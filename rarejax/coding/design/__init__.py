"""The questions of a design: which decoder is better, by how much, and at what Eb/N0."""
