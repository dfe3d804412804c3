"""The one model: background, errors and priors, and the score that joins them."""
