"""Playing batches of games, and the gradients that follow from them."""
