"""Profile-likelihood fits of a few parameters, which can be batched."""
