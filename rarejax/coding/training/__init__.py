"""A decoder's weights, by gradient descent on its own rarest failures."""
