"""The ELBO, amortized draws, and refinement that starts from them."""
